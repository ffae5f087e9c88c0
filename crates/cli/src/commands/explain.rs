//! `ringcdn explain`

use std::path::Path;

use ringcdn_admin::CacheExplanation;
use ringcdn_rules::Url;

use crate::args::Explain;
use crate::output::{self, Table, printable};
use crate::topology;

pub(crate) async fn run(config: Option<&Path>, args: &Explain) -> anyhow::Result<()> {
    let config = topology::load(config)?;
    let it = CacheExplanation::ask(&config, &Url::parse(&args.url)?, &args.header).await?;
    if args.format.json {
        output::json(&serde_json::json!(it));
        return Ok(());
    }
    output::print(printable(&it.verdict));
    if let Some(header) = &it.header {
        output::print(format_args!(
            "The header that decided is {}",
            printable(header)
        ));
    }
    for sentence in [&it.advice].into_iter().chain(&it.notes) {
        output::print(printable(sentence));
    }

    let mut table = Table::default();
    let mut row = |label: &str, text: &str| table.row([label.to_owned(), printable(text)]);
    row("site", &it.site);
    row("rule", &super::locate::rule_in_words(it.rule.as_ref()));
    row("settings", &it.settings.join(", "));
    row("key", &it.key);
    row("status", &it.status.to_string());
    for tier in &it.tiers {
        row(
            &format!("in {}", printable(&tier.region)),
            &format!("{} {}", tier.node, tier.result),
        );
    }
    output::print("");
    table.print("  ");
    Ok(())
}
