//! The `RINGFAN_` variables.

use clap::error::{ContextKind, ContextValue};

use crate::config::variable;

/// Gives each of a command's flags its variable. The flag wins.
pub fn attach(command: clap::Command) -> clap::Command {
    command.mut_args(|arg| match arg.get_long().map(variable) {
        Some(variable) => arg.env(variable).hide_env_values(true),
        None => arg,
    })
}

/// clap names only the flag, which misleads when the bad value came from its variable.
pub fn name_variable(mut error: clap::Error) -> clap::Error {
    if let Some(ContextValue::String(usage)) = error.get(ContextKind::InvalidArg)
        && let Some(flag) = usage.strip_prefix("--").and_then(|rest| rest.split([' ', '[', '=']).next())
        && let variable = variable(flag)
        && known().contains(&variable)
        && std::env::var_os(&variable).is_some()
    {
        error.insert(ContextKind::InvalidArg, ContextValue::String(format!("--{flag} ({variable})")));
    }
    error
}

/// Warns of each `RINGFAN_` variable that no command reads.
pub fn warn_of_unknown() {
    let known = known();
    for (name, _) in std::env::vars_os() {
        let name = name.to_string_lossy().into_owned();
        if name.starts_with("RINGFAN_")
            && !known.contains(&name)
            && let Some(nearest) = known.iter().min_by_key(|known| strsim::damerau_levenshtein(known, &name))
        {
            tracing::warn!("{name} is not a setting; the nearest is {nearest}");
        }
    }
}

fn known() -> Vec<String> {
    let command = super::command();
    let args = command.get_subcommands().flat_map(clap::Command::get_arguments);
    args.filter_map(|arg| Some(arg.get_env()?.to_string_lossy().into_owned())).collect()
}
