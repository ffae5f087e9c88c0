//! What is wrong with one value of a file.

/// What is wrong with one value. `cause` continues a sentence that begins with the key and the
/// value.
#[derive(Debug)]
pub(crate) struct Problem {
    pub(crate) cause: String,
    pub(crate) fix: String,
    pub(crate) show_value: bool,
}

impl Problem {
    pub(crate) fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            fix: fix.into(),
            show_value: true,
        }
    }

    /// Keeps the value out of the message, since it holds a secret.
    pub(crate) fn withholding_value(self) -> Self {
        Self {
            show_value: false,
            ..self
        }
    }
}
