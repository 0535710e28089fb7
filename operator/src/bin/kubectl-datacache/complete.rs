//! Completion for `kubectl datacache`. kubectl asks a program named `kubectl_complete-datacache`, which is a link to this.

use std::{env, path::Path};

use clap::{Arg, Command};

/// The words so far, if the program was started under that name. The last is the one to complete.
pub fn request() -> Option<Vec<String>> {
    let mut words = env::args_os().map(|word| word.to_string_lossy().into_owned());
    (Path::new(&words.next()?).file_stem()? == "kubectl_complete-datacache")
        .then(|| words.collect())
}

pub fn candidates(mut root: Command, words: &[String]) -> String {
    root.build();
    let (last, before) = words
        .split_last()
        .map_or(("", words), |(last, before)| (last, before));
    let command = before
        .iter()
        .find_map(|word| root.find_subcommand(word))
        .unwrap_or(&root);
    let spellings = |it: &Arg| {
        it.get_long()
            .map(|long| format!("--{long}"))
            .into_iter()
            .chain(it.get_short().map(|short| format!("-{short}")))
    };
    let values = |it: &Arg| {
        it.get_possible_values()
            .iter()
            .map(|value| value.get_name().to_owned())
            .collect::<Vec<_>>()
    };
    let awaited = command.get_arguments().find(|it| {
        it.get_action().takes_values() && spellings(it).any(|it| Some(&it) == before.last())
    });
    let all: Vec<_> = match awaited {
        Some(flag) => values(flag),
        None if last.starts_with('-') => command.get_arguments().flat_map(spellings).collect(),
        None => command
            .get_subcommands()
            .map(|it| it.get_name().into())
            .chain(command.get_positionals().flat_map(values))
            .collect(),
    };
    // 4 tells kubectl not to offer files.
    all.into_iter()
        .filter(|it| it.starts_with(last))
        .chain([":4".into()])
        .map(|it| it + "\n")
        .collect()
}
