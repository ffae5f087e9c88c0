//! The records that are about HTTPS: those that announce HTTP/3, and the answers to the challenges
//! of a certificate authority.

use hickory_proto::rr::rdata::svcb::{Alpn, SVCB, SvcParamKey, SvcParamValue};
use hickory_proto::rr::rdata::{HTTPS, TXT};
use hickory_proto::rr::{Name, RData, Record};
use ringcdn_tls::auto::Challenges;

use crate::choice::RegionMap;
use crate::zone::absolute;

/// An authority that asks again after a moment must not be given an old answer by its resolver.
const CHALLENGE_TTL: u32 = 1;

pub(super) fn challenge_records(challenges: &Challenges, name: &Name, lower: &str) -> Vec<Record> {
    let record = |text: &String| {
        let data = TXT::try_new([text.as_bytes()].into_iter()).ok()?;
        Some(Record::from_rdata(
            name.clone(),
            CHALLENGE_TTL,
            RData::TXT(data),
        ))
    };
    let answers = challenges.dns_answers(lower);
    answers.iter().filter_map(record).collect()
}

/// The HTTPS record (RFC 9460) of a name in lower case, if it stands for a site with HTTP/3.
///
/// For a URL with a port other than 443, a client asks for `_<port>._https.<host>`.
pub(super) fn https_record(region_map: &RegionMap, lower: &str) -> Option<RData> {
    let config = region_map.view.config();
    let port = config.ports.https;
    let (host, target) = match lower.strip_prefix(&format!("_{port}._https.")) {
        Some(host) => (host, absolute(host)?),
        None => (lower, Name::root()),
    };
    let site = region_map.sources.file.zone.site_named(config, host)?;
    if !region_map.announces_http3(site) {
        return None;
    }
    let protocols = Alpn(vec!["h3".into(), "h2".into()]);
    let mut parameters = vec![(SvcParamKey::Alpn, SvcParamValue::Alpn(protocols))];
    if port != 443 {
        parameters.push((SvcParamKey::Port, SvcParamValue::Port(port)));
    }
    Some(RData::HTTPS(HTTPS(SVCB::new(1, target, parameters))))
}
