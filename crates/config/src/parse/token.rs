//! `[[token]]`

use std::sync::Arc;

use super::secret::secret_keys;
use super::{Seen, name};
use crate::reader::{Problem, Table, Value, suggest};
use crate::{Cluster, Site, Token};

pub(super) fn tokens(root: &Table<'_>, cluster: &Cluster, sites: &[Arc<Site>]) -> Vec<Token> {
    let mut names = Seen::new();
    let mut taken = cluster.keyring.secrets().to_vec();
    taken.extend(cluster.admin_token.clone());
    let mut tokens = Vec::new();
    for table in root.sections("token", "[[token]]") {
        let name = name(&table, "token", "\"cms\"", &mut names);
        let complain = |cause: &str, fix: &str| {
            let cause = format!("token {name:?} {cause}");
            table.report.missing(table.line, cause, fix);
        };
        let may_read = table.get("read").and_then(Value::flag).unwrap_or(false);
        let purge_sites = table.read_list("purge", |text| site_names(text, sites));
        if !may_read && table.list("purge").is_empty() {
            complain(
                "allows nothing",
                "Add read = true, or purge with the names of sites.",
            );
        }
        let fix = "Add token = \"...\" with the output of `openssl rand -hex 24`.";
        let keys = secret_keys!("token");
        if !keys.is_in(&table) {
            complain("has no token", fix);
        }
        let Some(secret) = keys.read(&table) else {
            continue;
        };
        if taken.contains(&secret) {
            complain(
                "is the same as another token or as the secret",
                "Give it one of its own.",
            );
        }
        taken.push(secret.clone());
        tokens.push(Token {
            name,
            secret,
            may_read,
            purge_sites: purge_sites.unwrap_or_default().concat(),
        });
    }
    tokens
}

/// `*` stands for all of them.
fn site_names(text: &str, sites: &[Arc<Site>]) -> Result<Vec<String>, Problem> {
    let names = sites.iter().map(|site| site.name.as_str());
    let meant = names
        .clone()
        .filter(|name| text == "*" || name.eq_ignore_ascii_case(text));
    let meant: Vec<String> = meant.map(str::to_owned).collect();
    if meant.is_empty() {
        let fix =
            suggest(text, names).unwrap_or("Give the name of a [[site]], or \"*\" for all.".into());
        return Err(Problem::new("names no site", fix));
    }
    Ok(meant)
}
