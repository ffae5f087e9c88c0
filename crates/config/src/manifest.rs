//! A topology file as data: its text, and the files and variables that it names.

use std::collections::BTreeMap;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// It holds secrets and private keys.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bundle {
    /// The topology file.
    pub text: String,
    /// Certificates, keys, error pages and secrets, by the names that the text has for them.
    pub files: BTreeMap<String, Content>,
    /// The environment variables that the text names.
    pub variables: BTreeMap<String, String>,
}

/// The bytes of a file, which are stored and sent in base64.
#[derive(Clone, PartialEq, Eq)]
pub struct Content(pub Vec<u8>);

impl Serialize for Content {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = BASE64_STANDARD.decode(String::deserialize(deserializer)?);
        bytes.map(Self).map_err(serde::de::Error::custom)
    }
}

/// What a [`crate::Config`] was made of.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Manifest {
    /// The text, and what was read along with it.
    pub bundle: Bundle,
    /// Where the config expects its certificates and keys, which only those who need them read.
    pub pem_files: BTreeMap<String, PathBuf>,
}

impl Manifest {
    /// The bundle with the certificates and keys as they are now. Those that cannot be read are left
    /// out, and a sentence on each comes second.
    pub fn pack(&self) -> (Bundle, Vec<String>) {
        let mut bundle = self.bundle.clone();
        let mut unreadable = Vec::new();
        for (name, path) in &self.pem_files {
            match crate::text::read_bytes(path) {
                Ok(bytes) => drop(bundle.files.insert(name.clone(), Content(bytes))),
                Err(error) => unreadable.push(format!("cannot read {}: {error}", path.display())),
            }
        }
        (bundle, unreadable)
    }
}
