//! Takes the signature out of a signed URL, and puts it back into a redirect.

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Uri, header};
use ringcdn_rules::Signature;

/// The signature that a request had, and its URL as the client wrote it.
pub struct SignedUrl {
    pub(crate) signature: Signature,
    pub(crate) original: Uri,
    authority: String,
}

impl SignedUrl {
    /// Takes the signature out of a request's URL and `Referer`, so that it reaches neither the
    /// cache key, the log nor the origin.
    pub fn take(request: &mut Parts, authority: String) -> Option<Box<Self>> {
        if let Some(referrer) = request.headers.get(header::REFERER)
            && let Ok(referrer) = Uri::try_from(referrer.as_bytes())
            && let Some((_, unsigned)) = split(&referrer)
            && let Ok(unsigned) = HeaderValue::try_from(unsigned.to_string())
        {
            request.headers.insert(header::REFERER, unsigned);
        }
        let (signature, unsigned) = split(&request.uri)?;
        let original = std::mem::replace(&mut request.uri, unsigned);
        Some(Box::new(Self {
            signature,
            original,
            authority,
        }))
    }

    /// Signs `Location` if it points below the signed prefix, where the client would otherwise be
    /// refused.
    pub(crate) fn sign_redirect(&self, response: &mut HeaderMap) {
        if let Some(signed) = response
            .get(header::LOCATION)
            .and_then(|location| self.sign(location))
        {
            response.insert(header::LOCATION, signed);
        }
    }

    fn sign(&self, location: &HeaderValue) -> Option<HeaderValue> {
        let location = location.to_str().ok()?;
        let path = match location.split_once("://") {
            Some((scheme, rest)) if !scheme.contains('/') => rest
                .strip_prefix(&self.authority)
                .filter(|path| path.starts_with('/'))?,
            _ => location,
        };
        let before_path = &location[..location.len() - path.len()];
        let signed_path = self.signature.carry_over(self.original.path(), path)?;
        HeaderValue::try_from(format!("{before_path}{signed_path}")).ok()
    }
}

fn split(url: &Uri) -> Option<(Signature, Uri)> {
    let (signature, rest) = Signature::take(url.path_and_query()?.as_str())?;
    let mut parts = url.clone().into_parts();
    parts.path_and_query = Some(PathAndQuery::try_from(rest).ok()?);
    Some((signature, Uri::from_parts(parts).ok()?))
}
