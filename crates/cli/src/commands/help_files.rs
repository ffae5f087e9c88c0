//! `ringcdn completions` and `ringcdn manual`: the command line, for shells and for `man`.

use clap::Command;
use clap_mangen::Man;

use crate::output;

pub(crate) fn completions(mut root: Command, shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut root, "ringcdn", &mut script);
    output::print(String::from_utf8(script)?.trim_end());
    Ok(())
}

const END: &str = r".SH FILES
.TP
/etc/ringcdn/ringcdn.toml
The topology file of the service ringcdn@NODE.
.TP
/usr/share/doc/ringcdn/
The manual, which starts at README.md, and examples.
.SH SIGNALS
A node reloads its file on SIGHUP, reopens its access log on SIGUSR1, and drains on SIGTERM.
.SH EXIT STATUS
0 for done, 1 for failed, and 2 for wrong usage or a bad file.";

/// One page, with a part for each command.
pub(crate) fn manual(root: Command) -> anyhow::Result<()> {
    let mut page = Vec::new();
    let mut root = root.disable_help_subcommand(true);
    root.build();
    let man = Man::new(root.clone());
    for render in [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_options_section,
    ] {
        render(&man, &mut page)?;
    }
    page.extend(b".SH COMMANDS\n");
    let groups = root
        .get_subcommands()
        .filter(|command| !command.is_hide_set());
    for command in groups.flat_map(|group| {
        group
            .get_subcommands()
            .chain((!group.has_subcommands()).then_some(group))
    }) {
        let man = Man::new(command.clone());
        let mut part = Vec::new();
        for render in [
            Man::render_synopsis_section,
            Man::render_description_section,
            Man::render_options_section,
        ] {
            render(&man, &mut part)?;
        }
        page.extend(format!(".SS {}\n", command.get_bin_name().unwrap_or_default()).bytes());
        for line in String::from_utf8(part)?.lines() {
            page.extend(
                if line.starts_with(".SH") { ".PP" } else { line }
                    .bytes()
                    .chain(*b"\n"),
            );
        }
    }
    output::print(String::from_utf8(page)? + END);
    Ok(())
}
