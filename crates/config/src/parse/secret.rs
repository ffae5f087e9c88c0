//! Secrets, each of which may stand in the file, in a file of its own, or in the environment.

use crate::reader::{Problem, Table, Value};
use crate::{Secret, text};

const MIN_SECRET_LENGTH: usize = 16;

/// The three keys under which one secret can be given.
#[derive(Clone, Copy)]
pub(super) struct SecretKeys {
    pub(super) inline: &'static str,
    pub(super) file: &'static str,
    pub(super) env: &'static str,
}

macro_rules! secret_keys {
    ($key:literal) => {
        $crate::parse::secret::SecretKeys {
            inline: $key,
            file: concat!($key, "_file"),
            env: concat!($key, "_env"),
        }
    };
}
pub(super) use secret_keys;

impl SecretKeys {
    pub(super) fn is_in(self, table: &Table<'_>) -> bool {
        let values = [self.inline, self.file, self.env].map(|key| table.get(key));
        values.iter().any(Option::is_some)
    }

    /// A secret that the operator makes up, and that therefore has to be long enough.
    pub(super) fn read(self, table: &Table<'_>) -> Option<Secret> {
        let (value, secret) = self.find(table)?;
        let length = secret.chars().count();
        if length < MIN_SECRET_LENGTH {
            let cause = format!("is too short: it has {length} characters");
            let fix = format!(
                "Use {MIN_SECRET_LENGTH} or more, such as the output of `openssl rand -hex 24`."
            );
            return value.refuse(Problem::new(cause, fix).withholding_value());
        }
        Some(Secret(secret.into()))
    }

    /// A secret that another service has issued, and that may have to stand in a header.
    pub(super) fn read_issued(self, table: &Table<'_>) -> Option<Secret> {
        let (value, secret) = self.find(table)?;
        if secret.is_empty() || secret.chars().any(char::is_control) {
            let fix = "Give the one value alone, on one line.";
            let problem = Problem::new("is empty or has several lines", fix);
            return value.refuse(problem.withholding_value());
        }
        Some(Secret(secret.into()))
    }

    /// What stands under any of the keys may be the secret itself, so no message shows it.
    fn find<'a>(self, table: &Table<'a>) -> Option<(Value<'a>, String)> {
        let key = self.inline;
        let values = [key, self.file, self.env].map(|key| table.get(key));
        let mut given = values.into_iter().flatten();
        let value = given.next()?;
        if let Some(second) = given.next() {
            let cause = format!("is given beside {}", value.key);
            return second.refuse(Problem::new(cause, "Keep one of the two.").withholding_value());
        }
        let secret = value.read(|text| {
            if value.key == self.file {
                table.report.read_file(text).and_then(text::decode).map_err(|error| {
                    let fix = format!(
                        "Give a path, which is relative to this file. The secret itself goes under {key}."
                    );
                    Problem::new(format!("cannot be read: {error}"), fix).withholding_value()
                })
            } else if value.key == self.env {
                table.report.surroundings.variable(text).ok_or_else(|| {
                    let fix = format!(
                        "Set it for every command that reads this file. The secret itself goes under {key}."
                    );
                    Problem::new("names no variable that is set", fix).withholding_value()
                })
            } else {
                Ok(text.to_owned())
            }
        })?;
        Some((value, secret.trim().to_owned()))
    }
}
