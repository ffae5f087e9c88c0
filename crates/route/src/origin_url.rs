//! The URL that the origin is asked for, where a rule makes that differ from the client's.

use ringcdn_config::{Rule, split_port};

/// A path with its query, before the prefix of any one origin is put in front.
#[derive(Debug, PartialEq, Eq)]
pub struct OriginUrl {
    /// The path.
    pub path: String,
    /// The query, without its `?`.
    pub query: Option<String>,
    /// Present if a rewrite has only moved the path to another folder.
    pub moved: Option<MovedFolder>,
}

/// Two paths, each without a final slash, below which the same files lie.
#[derive(Debug, PartialEq, Eq)]
pub struct MovedFolder {
    /// As clients know it.
    pub public: String,
    /// As the origin knows it.
    pub private: String,
}

impl OriginUrl {
    /// Applies `rewrite` and then `index`. Nothing if the client's path would climb out of the
    /// rewrite's target.
    pub fn of(rule: &Rule, host: &str, url: &str) -> Option<Self> {
        let mut own = Self::split(url);
        if let Some(template) = &rule.rewrite {
            let expansion = rule.expand(template, split_port(host).0, &own.path)?;
            let mut rewritten = Self::split(&expansion.url);
            rewritten.query = match (rewritten.query, own.query) {
                (Some(first), Some(second)) => Some(format!("{first}&{second}")),
                (first, second) => first.or(second),
            };
            rewritten.moved = MovedFolder::of(&own.path, &rewritten.path, expansion.kept_length);
            own = rewritten;
        }
        if let Some(index) = &rule.index
            && own.path.ends_with('/')
        {
            own.path.push_str(index);
        }
        Some(own)
    }

    /// Takes a path and its query apart.
    pub fn split(url: &str) -> Self {
        let mut parts = url.splitn(2, '?').map(str::to_owned);
        Self {
            path: parts.next().unwrap_or_default(),
            query: parts.next(),
            moved: None,
        }
    }

    /// The path and the query together.
    pub fn to_url(&self) -> String {
        match &self.query {
            Some(query) => format!("{}?{query}", self.path),
            None => self.path.clone(),
        }
    }
}

impl MovedFolder {
    /// The two paths end in the same `kept_length` bytes.
    fn of(public: &str, private: &str, kept_length: usize) -> Option<Self> {
        let folder = |path: &str| {
            let (folder, kept) = path.split_at_checked(path.len().checked_sub(kept_length)?)?;
            if folder.ends_with('/') || kept.starts_with('/') {
                Some(folder.trim_end_matches('/').to_owned())
            } else {
                None
            }
        };
        Some(Self {
            public: folder(public)?,
            private: folder(private)?,
        })
    }
}
