//! Short messages that only those with the cluster's secret can read or make.
//!
//! ```text
//! sealed:  16 bytes of salt, then the message under ChaCha20-Poly1305
//! ```
//!
//! Each message has a key of its own, derived from the salt, so that nodes need not agree on
//! nonces. The salt is a MAC of the message, as in SIV, so it repeats only with the message.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac::{self, HMAC_SHA256};
use ringcdn_config::Secret;

const SALT: usize = 16;

/// 32 bytes that say nothing of the secret, nor of those for another purpose.
pub(crate) fn derive(secret: &Secret, purpose: &str) -> hmac::Tag {
    hmac::sign(
        &hmac::Key::new(HMAC_SHA256, secret.expose().as_bytes()),
        format!("key for {purpose}").as_bytes(),
    )
}

/// Encrypts and authenticates short messages, with a key that comes from the secret.
pub struct Sealer {
    salts: hmac::Key,
    keys: hmac::Key,
}

impl Sealer {
    /// Each `purpose` has a key of its own.
    pub fn new(secret: &Secret, purpose: &str) -> Self {
        let key = |part| {
            hmac::Key::new(
                HMAC_SHA256,
                derive(secret, &format!("{purpose} {part}")).as_ref(),
            )
        };
        Self {
            salts: key("salts"),
            keys: key("keys"),
        }
    }

    fn cipher(&self, salt: &[u8]) -> (LessSafeKey, Nonce) {
        let key = UnboundKey::new(&CHACHA20_POLY1305, hmac::sign(&self.keys, salt).as_ref());
        (
            LessSafeKey::new(key.expect("SHA-256 gives the length of a key")),
            Nonce::assume_unique_for_key([0; 12]),
        )
    }

    /// Encrypts a message.
    pub fn seal(&self, message: &[u8]) -> Vec<u8> {
        let mut sealed = [&hmac::sign(&self.salts, message).as_ref()[..SALT], message].concat();
        let (key, nonce) = self.cipher(&sealed[..SALT]);
        let tag = key.seal_in_place_separate_tag(nonce, Aad::empty(), &mut sealed[SALT..]);
        sealed.extend(tag.expect("a message is shorter than 256 GB").as_ref());
        sealed
    }

    /// Decrypts one. Nothing if it was not sealed with this key, or has been changed.
    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = sealed.split_at_checked(SALT)?;
        let (key, nonce) = self.cipher(salt);
        let mut message = rest.to_vec();
        let length = key
            .open_in_place(nonce, Aad::empty(), &mut message)
            .ok()?
            .len();
        message.truncate(length);
        Some(message)
    }
}
