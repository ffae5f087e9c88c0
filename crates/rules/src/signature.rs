//! Signed URLs.
//!
//! ```text
//! one URL:   /path?query&signature=<expiry>-<mac>
//! a prefix:  /~signed/<expiry>-<length>-<mac>/path?query
//! ```
//!
//! A prefix has its signature in the path, so that the relative links of a playlist keep it. The
//! MAC is the first 16 bytes of HMAC-SHA256, in hex, over these lines: `url` or `prefix`, the
//! site's name, the expiry in seconds since 1970, the query (empty for a prefix), and the path or
//! prefix without percent-encoding, which has `length` bytes.

use std::borrow::Cow;

use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::percent_decode_str;
use ringcdn_config::{Secret, Site};
use sha2::Sha256;

use crate::{Target, Timestamp};

const PARAMETER: &str = "signature=";
const FOLDER: &str = "/~signed/";

/// Why a request is not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsigned {
    /// The URL has no signature.
    #[error("This URL needs a signature.")]
    Missing,
    /// The signature is not for this URL, or not by a key of the site.
    #[error("The signature is not one for this URL.")]
    Wrong,
    /// Its time has run out.
    #[error("The signature has expired.")]
    Expired,
}

/// A signature that has been taken out of a URL.
#[derive(Clone, Copy, Debug)]
pub struct Signature {
    expires: u64,
    prefix_length: Option<usize>,
    mac: u128,
}

fn decoded<'a>(target: &'a Target<'_>) -> Cow<'a, [u8]> {
    percent_decode_str(&target.path).into()
}

/// A prefix ends with a whole segment, so that `/video/1` does not open `/video/10`.
fn prefix_of(path: &[u8], length: usize) -> Option<&[u8]> {
    let (prefix, rest) = path.split_at_checked(length)?;
    (prefix.ends_with(b"/") || matches!(rest, [] | [b'/', ..])).then_some(prefix)
}

fn signer(
    key: &Secret,
    target: &Target<'_>,
    expires: u64,
    prefix_length: Option<usize>,
) -> Option<Hmac<Sha256>> {
    let path = decoded(target);
    let (kind, query, path) = match prefix_length {
        Some(length) => ("prefix", "", prefix_of(&path, length)?),
        None => ("url", target.query.unwrap_or_default(), &path[..]),
    };
    let mac =
        Hmac::new_from_slice(key.expose().as_bytes()).expect("HMAC takes a key of any length");
    Some(
        Mac::chain_update(
            mac,
            format!("{kind}\n{}\n{expires}\n{query}\n", target.site.name),
        )
        .chain_update(path),
    )
}

/// The path and query of `target` with a signature for it alone, or for all below `prefix`. Nothing
/// if it is not below that, or if its site has no key.
pub fn sign(target: &Target<'_>, prefix: Option<&Target<'_>>, expires: u64) -> Option<String> {
    let prefix = prefix.map(decoded);
    let length = prefix.as_ref().map(|prefix| prefix.len());
    let signer = signer(target.site.signing_keys.first()?, target, expires, length)?;
    let url = target.path_and_query();
    let mac = u128::from_be_bytes(*signer.finalize().into_bytes().first_chunk()?);
    match prefix {
        Some(prefix) => {
            if decoded(target).starts_with(&prefix) {
                Some(format!(
                    "{FOLDER}{expires}-{}-{mac:032x}{url}",
                    prefix.len()
                ))
            } else {
                None
            }
        }
        None => Some(format!(
            "{url}{}{PARAMETER}{expires}-{mac:032x}",
            if target.query.is_some() { '&' } else { '?' }
        )),
    }
}

impl Signature {
    fn parse(text: &str, is_for_prefix: bool) -> Option<Self> {
        let (expires, rest) = text.split_once('-')?;
        let (length, mac) = if is_for_prefix {
            rest.split_once('-').map(|(a, b)| (Some(a), b))?
        } else {
            (None, rest)
        };
        Some(Self {
            expires: expires.parse().ok()?,
            prefix_length: length.map(str::parse).transpose().ok()?,
            mac: u128::from_str_radix(mac, 16)
                .ok()
                .filter(|_| mac.len() == 32)?,
        })
    }

    /// [`Self::take`], on a site that has a key. To any other, it is part of the URL.
    pub fn take_on(site: &Site, url: &str) -> Option<(Self, String)> {
        site.signing_keys.first().and_then(|_| Self::take(url))
    }

    /// The signature in a path and query, and those without it.
    pub fn take(url: &str) -> Option<(Self, String)> {
        if let Some(rest) = [FOLDER, "/%7Esigned/", "/%7esigned/"]
            .into_iter()
            .find_map(|folder| url.strip_prefix(folder))
        {
            let (text, path) = rest.split_at(rest.find('/')?);
            return Some((Self::parse(text, true)?, path.to_owned()));
        }
        let (path, query) = url.split_once('?')?;
        let mut parameters: Vec<&str> = query.split('&').collect();
        let parse = |(at, parameter): (usize, &&str)| {
            Some((at, Self::parse(parameter.strip_prefix(PARAMETER)?, false)?))
        };
        let (at, signature) = parameters.iter().enumerate().rev().find_map(parse)?;
        parameters.remove(at);
        Some((
            signature,
            if parameters.is_empty() {
                path.to_owned()
            } else {
                format!("{path}?{}", parameters.join("&"))
            },
        ))
    }

    /// `other` with the signature that is in the path `signed`, if that is for a prefix which both
    /// are below.
    pub fn carry_over(&self, signed: &str, other: &str) -> Option<String> {
        let length = self.prefix_length?;
        let (_, own) = Self::take(signed)?;
        let [first, second]: [Cow<'_, [u8]>; 2] =
            [&own, other.split(['?', '#']).next()?].map(|it| percent_decode_str(it).into());
        let is_below =
            prefix_of(&first, length)? == prefix_of(&second, length)? && !other.starts_with("//");
        if is_below {
            Some([signed.strip_suffix(&own).unwrap_or_default(), other].concat())
        } else {
            None
        }
    }

    /// `target` is what is left without the signature.
    pub fn verify(&self, target: &Target<'_>, now: Timestamp) -> Result<(), Unsigned> {
        let mut signers = target
            .site
            .signing_keys
            .iter()
            .filter_map(|key| signer(key, target, self.expires, self.prefix_length));
        if target.hides_dot_segments
            || !signers.any(|signer| {
                signer
                    .verify_truncated_left(&self.mac.to_be_bytes())
                    .is_ok()
            })
        {
            Err(Unsigned::Wrong)
        } else if now.millis() / 1000 >= self.expires.try_into().unwrap_or(i64::MAX) {
            Err(Unsigned::Expired)
        } else {
            Ok(())
        }
    }
}
