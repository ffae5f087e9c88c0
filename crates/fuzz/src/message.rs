//! All that is read from a request and its answer. The input is a URL, the request's fields, an
//! empty line, and the answer's fields.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use ringcdn_rules::*;

use crate::CONFIG;

const NOW: Timestamp = Timestamp::from_millis(1_700_000_000_000);
const LENGTH: u64 = 1000;

fn fields<'a>(lines: impl Iterator<Item = &'a [u8]>) -> HeaderMap {
    let field = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?,
        ))
    };
    lines
        .take_while(|line| !line.is_empty())
        .take(100)
        .filter_map(field)
        .collect()
}

pub(crate) fn exchange(bytes: &[u8]) {
    let mut lines = bytes.split(|byte| *byte == b'\n');
    let text = String::from_utf8_lossy(lines.next().unwrap_or_default());
    let request = fields(&mut lines);
    let response = fields(&mut lines);
    let Ok(url) = Url::parse(&text) else { return };
    let _ = url.join(&text[text.floor_char_boundary(text.len() / 2)..]);
    let Ok(target) = url.target(&CONFIG) else {
        return;
    };
    locate(&url, &target);

    let traits = RequestTraits::of(&request, target.rule);
    Handling::of(&Method::GET, false, &target, &request, &traits);
    Codings::accepted_by(&request);
    preconditions(&request, &response);
    if let Some(Selection::Parts(parts)) =
        RangeRequest::of(&request).map(|it| it.select(&request, &response, LENGTH))
    {
        assert!(
            !parts.is_empty()
                && parts
                    .iter()
                    .all(|part| part.start < part.end && part.end <= LENGTH)
        );
    }
    answer(&target, &request, &response, &traits.wishes);
    ringcdn_proxy::fuzz::headers(&CONFIG, request);
}

fn locate(url: &Url, target: &Target<'_>) {
    assert!(target.path.starts_with('/') && target.path.split('/').all(|segment| segment != ".."));
    assert_eq!(target.key().as_str().matches(' ').count(), 1);
    let verdict = |signed: &str| {
        let (signature, path_and_query) = Signature::take(signed)?;
        signature
            .verify(
                &Url {
                    path_and_query,
                    ..url.clone()
                }
                .target(&CONFIG)
                .ok()?,
                NOW,
            )
            .ok()
    };
    assert_eq!(
        verdict(&url.path_and_query),
        None,
        "a signature has been forged"
    );
    if !target.hides_dot_segments {
        assert_eq!(
            sign(target, Some(target), u64::MAX).and_then(|signed| verdict(&signed)),
            Some(())
        );
    }
}

fn answer(
    target: &Target<'_>,
    request: &HeaderMap,
    response: &HeaderMap,
    wishes: &RequestDirectives,
) {
    let exchange = Exchange {
        rule: target.rule,
        request,
        status: StatusCode::OK,
        response,
    };
    if let Ok(Storable {
        freshness, variant, ..
    }) = exchange.verdict(NOW, initial_age(response, NOW, NOW))
    {
        assert!(variant.fits(request));
        freshness.reuse(NOW, wishes);
        freshness.purged(NOW).covers_failure(NOW, wishes);
        freshness.ttl(NOW);
    }
    let _ = Exchange {
        status: StatusCode::NOT_FOUND,
        ..exchange
    }
    .verdict(NOW, Duration::ZERO);
    exchange.is_personal_part();
    may_share_failure(request, response);
    assert!(
        ContentRange::of(response)
            .is_none_or(|range| range.part.start < range.part.end && range.part.end <= range.length)
    );
    StrongValidator::of(response).map(|validator| validator.is_on(request));
    invalidated_with(&target.path, StatusCode::OK, response, |_| true);
    response
        .iter()
        .for_each(|(name, value)| tags_in(name, value, |tag| assert!(!tag.is_empty())));
    let mut stored = request.clone();
    confirms(response, &stored);
    update_from_304(&mut stored, response);
    remove_hop_by_hop(&mut stored);
}
