//! Where the reader finds the files and the variables that a topology file names.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_128;

use crate::manifest::{Bundle, Content, Manifest};

/// All that has come with a file from another machine.
pub(crate) struct Sent {
    pub(crate) bundle: Bundle,
    pub(crate) pem_folder: PathBuf,
}

pub(crate) struct Surroundings {
    /// Without it, names are looked up on this host.
    sent: Option<Sent>,
    /// What has been asked for so far.
    pub(crate) used: RefCell<Manifest>,
}

impl Surroundings {
    pub(crate) fn of_host() -> Self {
        Self {
            sent: None,
            used: RefCell::default(),
        }
    }

    pub(crate) fn of_bundle(sent: Sent) -> Self {
        Self {
            sent: Some(sent),
            ..Self::of_host()
        }
    }

    /// `path` is where `name` leads on this host.
    pub(crate) fn read(&self, name: &str, path: &Path) -> io::Result<Vec<u8>> {
        let bytes = match &self.sent {
            Some(sent) => sent.file(name)?.to_vec(),
            None => crate::text::read_bytes(path)?,
        };
        let files = &mut self.used.borrow_mut().bundle.files;
        files.insert(name.to_owned(), Content(bytes.clone()));
        Ok(bytes)
    }

    /// Where a file of certificates or keys will be, once somebody needs it.
    pub(crate) fn locate(&self, name: &str, path: PathBuf) -> io::Result<PathBuf> {
        let path = match &self.sent {
            // The same content keeps its path, so that nothing is set up anew for it.
            Some(sent) => sent
                .pem_folder
                .join(format!("{:032x}", XxHash3_128::oneshot(sent.file(name)?)))
                .join(Path::new(name).file_name().unwrap_or("pem".as_ref())),
            None => path,
        };
        let pem_files = &mut self.used.borrow_mut().pem_files;
        pem_files.insert(name.to_owned(), path.clone());
        Ok(path)
    }

    pub(crate) fn variable(&self, name: &str) -> Option<String> {
        let value = match &self.sent {
            Some(sent) => sent.bundle.variables.get(name)?.clone(),
            None => std::env::var(name).ok()?,
        };
        let variables = &mut self.used.borrow_mut().bundle.variables;
        variables.insert(name.to_owned(), value.clone());
        Some(value)
    }
}

impl Sent {
    fn file(&self, name: &str) -> io::Result<&[u8]> {
        match self.bundle.files.get(name) {
            Some(Content(bytes)) => Ok(bytes),
            None => Err(io::Error::other("it was not sent with the file")),
        }
    }
}
