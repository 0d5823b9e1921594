//! A program's command line against its listing. The tests of `rightlink-bench` use this too.
//!
//! A line holds one fact, so that an addition takes no line away. Hidden flags are not promised.

use std::collections::BTreeSet;
use std::{env, fs};

use clap::{Arg, Command};

/// What a caller may rely on about one argument or flag.
fn facts(command: &Command, arg: &Arg) -> Vec<String> {
    let mut facts = vec![match arg.get_index() {
        Some(index) => format!("is argument {index}"),
        None => "is a flag".to_owned(),
    }];
    let letters = arg.get_all_short_aliases().into_iter().flatten();
    let letters = letters.chain(arg.get_long().and(arg.get_short()));
    facts.extend(letters.map(|letter| format!("is also -{letter}")));
    facts.extend(arg.get_all_aliases().into_iter().flatten().map(|it| format!("is also --{it}")));
    if arg.get_action().takes_values() {
        let defaults = arg.get_default_values().iter();
        facts.extend(defaults.map(|value| format!("defaults to {}", value.display())));
        for value in arg.get_possible_values() {
            facts.extend(value.get_name_and_aliases().map(|name| format!("may be {name}")));
        }
    }
    let traits = [
        (arg.is_required_set(), "is required"),
        (matches!(arg.get_action(), clap::ArgAction::Append), "may be repeated"),
        (arg.is_allow_hyphen_values_set(), "may start with a hyphen"),
        (arg.is_allow_negative_numbers_set(), "may be a negative number"),
        (arg.is_ignore_case_set(), "may be in either case"),
    ];
    facts.extend(traits.iter().filter(|(holds, _)| *holds).map(|(_, fact)| (*fact).to_owned()));
    facts.extend(command.get_arg_conflicts_with(arg).iter().map(|it| format!("excludes {it}")));
    facts
}

fn listing(command: &Command, name: &str) -> String {
    let mut lines = format!("{name}\n");
    lines.extend(command.get_all_aliases().map(|alias| format!("{name}: is also {alias}\n")));
    for arg in command.get_arguments().filter(|arg| !arg.is_hide_set()) {
        lines.extend(facts(command, arg).iter().map(|fact| format!("{name}: {arg} {fact}\n")));
    }
    for mut group in command.get_groups().cloned() {
        let rule = match (group.is_required_set(), group.is_multiple()) {
            (true, true) => "at least",
            (true, false) => "exactly",
            (false, false) => "at most",
            (false, true) => continue,
        };
        let is_member = |arg: &&Arg| group.get_args().any(|id| id == arg.get_id());
        let members = Vec::from_iter(command.get_arguments().filter(is_member).map(Arg::to_string));
        lines += &format!("{name}: takes {rule} one of {}\n", members.join(", "));
    }
    // `help` has every other command as a subcommand.
    for inner in command.get_subcommands().filter(|_| command.get_name() != "help") {
        lines += &listing(inner, &format!("{name} {}", inner.get_name()));
    }
    lines
}

/// Fails unless the file at `path` lists `program`. `RIGHTLINK_TEST_ACCEPT` has it rewritten first.
pub(crate) fn assert_listed(mut program: Command, path: &str) {
    program.build();
    let present = listing(&program, program.get_name());
    if env::var_os("RIGHTLINK_TEST_ACCEPT").is_some() {
        fs::write(path, &present).unwrap();
    }
    let listed = fs::read_to_string(path).unwrap();
    let [listed, present] = [&listed, &present].map(|it| it.lines().collect::<BTreeSet<_>>());
    let (gone, new) = (&listed - &present, &present - &listed);
    assert!(
        listed == present,
        "These are gone, which may break scripts: {gone:#?}\nThese are new, and would have to \
         stay: {new:#?}\nIf that is meant, run again with RIGHTLINK_TEST_ACCEPT=1."
    );
}
