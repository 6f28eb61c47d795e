//! Shell completions and the man page, from the command line's own description.

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use keyvouch_client::{Code, Result};

use crate::{arguments::Cli, output::Output};

pub(super) fn completions(shell: Shell, output: Output) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::described(), "keyvouch", &mut script);
    output.raw(&script)
}

/// One page, with a subsection for each command.
pub(super) fn man(output: Output) -> Result<()> {
    let (mut top, mut page) = (Cli::described().disable_help_subcommand(true), Vec::new());
    top.build();
    let render = |page: &mut Vec<u8>| {
        let man = Man::new(top.clone());
        man.render_title(page)?;
        man.render_name_section(page)?;
        man.render_synopsis_section(page)?;
        man.render_extra_section(page)?;
        page.extend(b".SH COMMANDS\n");
        top.get_subcommands().try_for_each(|command| subsection(command, page))
    };
    render(&mut page).map_err(|error| Code::BadInput.because(error))?;
    output.raw(String::from_utf8_lossy(&page).replace(".SH EXTRA", ".SH DESCRIPTION").as_bytes())
}

fn subsection(command: &Command, page: &mut Vec<u8>) -> std::io::Result<()> {
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|inner| subsection(inner, page));
    }
    let (man, mut sections) = (Man::new(command.clone()), Vec::new());
    man.render_description_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    page.extend(format!(".SS \"{}\"\n", command.get_bin_name().unwrap_or_default()).bytes());
    let lines = sections.split_inclusive(|byte| *byte == b'\n');
    page.extend(lines.filter(|line| !line.starts_with(b".SH")).flatten());
    Ok(())
}
