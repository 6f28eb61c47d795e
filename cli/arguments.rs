//! The top of the command line, and the rule that gives every flag a variable.

use std::env;

use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Parser, builder::BoolishValueParser};
use keyvouch_client::Error;

use crate::commands::Command;

/// An attestation-gated key broker and KMS
#[derive(Parser)]
#[command(name = "keyvouch", version, after_help = AFTER_HELP, max_term_width = 110)]
pub(crate) struct Cli {
    /// Print results as JSON
    #[arg(long, global = true, display_order = 1000)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

const AFTER_HELP: &str = "Start with `keyvouch demo`. Every flag --some-flag can also be set as KEYVOUCH_SOME_FLAG.\n\
    Exit status: 0 done, 1 refused or not authentic, 2 bad usage or unreadable input, 3 unavailable (retry).";

impl Cli {
    pub(crate) fn described() -> clap::Command {
        with_variables(Self::command())
    }

    pub(crate) fn from_process() -> Self {
        Self::from_arg_matches(&Self::described().get_matches()).unwrap_or_else(|error| error.exit())
    }
}

fn with_variables(command: clap::Command) -> clap::Command {
    command.mut_args(with_variable).mut_subcommands(with_variables)
}

fn with_variable(argument: Arg) -> Arg {
    let Some(flag) = argument.get_long() else { return argument };
    let variable = format!("KEYVOUCH_{}", flag.to_uppercase().replace('-', "_"));
    // Deployment tools often set a variable to nothing when they mean to leave it out.
    if env::var_os(&variable).is_some_and(|value| value.is_empty()) {
        return argument;
    }
    let is_switch = matches!(argument.get_action(), ArgAction::SetTrue);
    let argument = argument.env(variable).hide_env_values(true);
    if is_switch { argument.value_parser(BoolishValueParser::new()) } else { argument }
}

/// Parses a value with one of the library's types, whose code would only clutter a usage error.
pub(crate) fn parse<T: std::str::FromStr<Err = Error>>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|error: Error| error.detail)
}

/// Parses a length of time into seconds: a number, with s, m, h or d after it if it likes.
pub(crate) fn duration(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let units = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)];
    let suffixed = units.iter().find_map(|(letter, unit)| Some((text.strip_suffix(*letter)?, *unit)));
    let (number, unit) = suffixed.unwrap_or((text, 1));
    let seconds = number.parse::<u64>().ok().and_then(|number| number.checked_mul(unit));
    seconds.ok_or_else(|| "expected a length of time such as 90s, 15m, 12h or 30d".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_has_a_variable_and_a_description() {
        let mut pending = vec![with_variables(Cli::command())];
        pending[0].clone().debug_assert();
        while let Some(command) = pending.pop() {
            for argument in command.get_arguments() {
                assert!(argument.get_help().is_some(), "{command} {}", argument.get_id());
                assert_eq!(
                    argument.get_env().is_some(),
                    argument.get_long().is_some(),
                    "{command} {}",
                    argument.get_id()
                );
            }
            pending.extend(command.get_subcommands().cloned());
        }
    }
}
