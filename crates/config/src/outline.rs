//! A file's sections and keys for people to read, with its secrets left out.

use std::collections::HashMap;

use toml::de::{DeTable, DeValue};

use crate::manifest::Bundle;
use crate::text::plain_spaces;

/// The keys whose values are secrets, or often have one in them.
const SECRET_KEYS: [&str; 12] = [
    "access_key_id",
    "admin_token",
    "eab_hmac_key",
    "previous_secret",
    "previous_signing_key",
    "secret",
    "secret_access_key",
    "session_token",
    "set_request_headers",
    "signing_key",
    "takeover_command",
    "token",
];
const HIDDEN: &str = "(hidden)";
/// The sections of which a file can have many.
const LISTS: [&str; 6] = ["site", "site.rule", "region", "node", "token", "dns.record"];
/// The keys that tell one of those from the others.
const NAMING_KEYS: [&str; 4] = ["name", "type", "host", "path"];
const MAX_VALUE_IN_A_CHANGE: usize = 200;

struct Section {
    /// As in the file: `[cluster]`, `[[site.rule]]`.
    header: String,
    /// It is unique in its file, like `[[site.rule]] "/api" in [[site]] "shop"`.
    title: String,
    entries: Vec<Entry>,
}

struct Entry {
    key: String,
    shown: String,
    /// With the secrets, and only for comparing.
    whole: String,
}

fn sections(text: &str) -> Vec<Section> {
    let text = plain_spaces(text);
    let (root, _) = DeTable::parse_recoverable(&text);
    let mut sections = Vec::new();
    for (key, value) in in_order(root.get_ref()) {
        add_sections(&mut sections, key, value, "");
    }
    let mut times = HashMap::<String, usize>::new();
    for section in &mut sections {
        let times = times.entry(section.title.clone()).or_default();
        *times += 1;
        if *times > 1 {
            section.title += &format!(" (number {times})");
        }
    }
    sections
}

fn in_order<'a>(table: &'a DeTable<'a>) -> Vec<(&'a str, &'a DeValue<'a>)> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let plain = entries.into_iter();
    plain
        .map(|(key, value)| (&**key.get_ref(), value.get_ref()))
        .collect()
}

fn add_sections(sections: &mut Vec<Section>, path: &str, value: &DeValue<'_>, within: &str) {
    let table = match value {
        DeValue::Table(table) => table,
        DeValue::Array(items) => {
            for item in items {
                add_sections(sections, path, item.get_ref(), within);
            }
            return;
        }
        _ => return,
    };
    let is_one_of_many = LISTS.contains(&path);
    let header = if is_one_of_many {
        format!("[[{path}]]")
    } else {
        format!("[{path}]")
    };
    let mut title = header.clone();
    for key in NAMING_KEYS {
        if is_one_of_many
            && let Some(name) = table.get(key)
            && (key != "host" || path != "node")
        {
            title += &format!(" {}", spell(name.get_ref(), Secrets::Shown));
        }
    }
    title += within;

    let (inner, own): (Vec<_>, Vec<_>) = in_order(table)
        .into_iter()
        .partition(|(key, _)| LISTS.contains(&&*format!("{path}.{key}")));
    let entry = |(key, value): (&str, _)| Entry {
        key: key.to_owned(),
        shown: spell(value, Secrets::Hidden.under(key)),
        whole: spell(value, Secrets::Shown),
    };
    let within = if is_one_of_many {
        format!(" in {title}")
    } else {
        String::new()
    };
    sections.push(Section {
        header,
        title,
        entries: own.into_iter().map(entry).collect(),
    });
    for (key, value) in inner {
        add_sections(sections, &format!("{path}.{key}"), value, &within);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Secrets {
    Shown,
    Hidden,
    /// The value is a secret, or is within one.
    Within,
}

impl Secrets {
    fn under(self, key: &str) -> Self {
        if self == Self::Hidden && SECRET_KEYS.contains(&key) {
            Self::Within
        } else {
            self
        }
    }
}

/// On one line, and with no character that could reach a terminal.
fn spell(value: &DeValue<'_>, secrets: Secrets) -> String {
    match value {
        DeValue::Table(table) => {
            let entry = |(key, value): (&str, _)| {
                let value = spell(value, secrets.under(key));
                format!("{} = {value}", key.escape_debug())
            };
            let mut entries: Vec<String> = in_order(table).into_iter().map(entry).collect();
            entries.sort();
            format!("{{ {} }}", entries.join(", "))
        }
        _ if secrets == Secrets::Within => HIDDEN.into(),
        DeValue::Array(items) => {
            let items = items.iter().map(|item| spell(item.get_ref(), secrets));
            format!("[{}]", items.collect::<Vec<_>>().join(", "))
        }
        DeValue::String(text) => format!("{text:?}"),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.as_str().to_owned(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(time) => time.to_string(),
    }
}

/// The file without its secrets, and without its comments, which may have old ones.
pub fn without_secrets(text: &str) -> String {
    let mut lines = Vec::new();
    for section in sections(text) {
        lines.push(section.header);
        for Entry { key, shown, .. } in section.entries {
            lines.push(format!("{key} = {shown}"));
        }
        lines.push(String::new());
    }
    lines.join("\n")
}

/// What differs between two files, a line each. A section, a file or a variable is marked `+`, `-`
/// or `~`, and its keys follow it, indented.
pub fn changes(old: &Bundle, new: &Bundle) -> Vec<String> {
    let before = sections(&old.text);
    let after = sections(&new.text);
    let (places_before, places_after) = (places(&before), places(&after));
    let mut lines = Vec::new();
    let mut last_rule = None;
    for section in &after {
        let place = places_before.get(&*section.title).copied();
        let old_entries = place.map_or(&[][..], |place| &before[place].entries);
        let mut keys = changed_keys(old_entries, &section.entries);
        // The first rule that matches counts, so their order is a setting too.
        if section.header != "[[site.rule]]" {
            last_rule = None;
        } else if place.is_some() && std::mem::replace(&mut last_rule, place) > place {
            keys.push("    ~ it has moved down".into());
        }
        if !keys.is_empty() {
            let mark = if place.is_some() { '~' } else { '+' };
            lines.push(format!("{mark} {}", section.title));
            lines.extend(keys);
        }
    }
    for section in &before {
        if !places_after.contains_key(&*section.title) && !section.entries.is_empty() {
            lines.push(format!("- {}", section.title));
        }
    }
    for (name, content) in &new.files {
        if old.files.get(name).is_some_and(|old| old != content) {
            lines.push(format!("~ the content of {name:?}"));
        }
    }
    for (name, value) in &new.variables {
        if old.variables.get(name).is_some_and(|old| old != value) {
            lines.push(format!("~ the value of the variable {name:?}"));
        }
    }
    lines
}

fn places(sections: &[Section]) -> HashMap<&str, usize> {
    sections.iter().map(|it| &*it.title).zip(0..).collect()
}

fn changed_keys(before: &[Entry], after: &[Entry]) -> Vec<String> {
    let short = |entry: &Entry| match entry.shown.char_indices().nth(MAX_VALUE_IN_A_CHANGE) {
        Some((end, _)) => format!("{}…", &entry.shown[..end]),
        None => entry.shown.clone(),
    };
    let mut lines = Vec::new();
    for new in after {
        let key = &new.key;
        match before.iter().find(|old| old.key == new.key) {
            None => lines.push(format!("    + {key} = {}", short(new))),
            Some(old) if old.whole == new.whole => {}
            Some(old) if short(old) == short(new) => {
                lines.push(format!("    ~ {key} has a new value"));
            }
            Some(old) => lines.push(format!("    ~ {key} = {} (was {})", short(new), short(old))),
        }
    }
    for old in before {
        if after.iter().all(|new| new.key != old.key) {
            lines.push(format!("    - {} = {}", old.key, short(old)));
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    fn between(old: &str, new: &str) -> Vec<String> {
        let bundle = |text: &str| Bundle {
            text: text.into(),
            ..Bundle::default()
        };
        changes(&bundle(old), &bundle(new))
    }

    #[test]
    fn changes_are_told_by_section_and_key() {
        let old = "[[site]]\nname = 'a'\ndefault_ttl = '1m'\ncompress = true\n[[node]]\nname = 'x'";
        let new =
            "# New.\n[[site]]\ndefault_ttl = '5m'\nname = \"a\"\n[[site.rule]]\npath = '/api'";
        let expected = [
            "~ [[site]] \"a\"",
            "    ~ default_ttl = \"5m\" (was \"1m\")",
            "    - compress = true",
            "+ [[site.rule]] \"/api\" in [[site]] \"a\"",
            "    + path = \"/api\"",
            "- [[node]] \"x\"",
        ];
        assert_eq!(between(old, new), expected);
        assert_eq!(between(new, new), [""; 0]);
    }

    #[test]
    fn the_order_of_rules_is_a_change() {
        let [site, a, b] = [
            "[[site]]\n",
            "[[site.rule]]\npath = '/a'\n",
            "[[site.rule]]\npath = '/b'\n",
        ];
        let lines = between(&[site, a, b].concat(), &[site, b, a].concat());
        assert_eq!(
            lines,
            [
                "~ [[site.rule]] \"/a\" in [[site]]",
                "    ~ it has moved down"
            ]
        );
    }

    #[test]
    fn no_secret_is_shown() {
        let old = "# was XXX\ncluster.secret = 'XXX'\n[[token]]\nname = 'ci'\ntoken = 'XXX'\n[[site]]\nsigning_key = 'XXX'\n\
            [[site.rule]]\ns3 = { region = 'eu', access_key_id = 'XXX', secret_access_key = 'XXX' }\n\
            [site.rule.set_request_headers]\nAuthorization = 'XXX'\n[[region]]\ntakeover_command = ['move', 'XXX']";
        let new = old.replace("XXX", "XXXX");
        let changed = between(old, &new).join("\n");
        assert_eq!(changed.matches("has a new value").count(), 6, "{changed}");
        for text in [
            changed,
            between("", old).join("\n"),
            between(old, "").join("\n"),
            without_secrets(old),
        ] {
            assert!(!text.contains("XXX"), "{text}");
        }
        assert!(without_secrets(old).contains("region = \"eu\""));
    }
}
