//! What every command owes its user: help, quiet, safe output, and other people's files left alone.

use std::fs;

use rightlink_wal::{BLOCK_SIZE, CONTROL_FILE, Control};

use crate::check::with_database;
use crate::listing::assert_listed;
use crate::shell::Shell;
use crate::tamper;

const READERS: [&str; 12] = [
    "get @ t 000",
    "scan @ t",
    "search @ g",
    "list @",
    "stat @",
    "check @",
    "dump @",
    "dump @ --salvage",
    "inspect @",
    "inspect @ t --dot",
    "inspect @ g --svg",
    "waldump @",
];
const CHANGERS: [&str; 4] = ["backup @ copy", "delete @ t 000", "vacuum @", "compact @"];
const CREATORS: [&str; 3] = ["put @ t k v", "import @ t in.csv --key k", "load @ in.dump"];

fn with_inputs() -> Shell {
    let shell = with_database();
    shell.write("in.csv", "k\n1\n");
    shell.write("in.dump", "HEADER=END\nDATA=END\n");
    shell.run("import db g in.csv --id k --point k,k").ok();
    shell
}

#[test]
fn what_is_not_a_database_is_refused_by_every_command_and_left_alone() {
    let shell = with_inputs();
    shell.write("random", Vec::from_iter((0..20_000).map(|_| fastrand::u8(..))));
    shell.sh("mkdir other empty && echo SQLite format 3 > other/data.mdb").ok();
    let before = shell.contents("");
    for line in READERS.iter().chain(&CHANGERS).chain(&CREATORS) {
        for path in ["in.csv", "random", "other", "db/rightlink.data"] {
            shell.run(&line.replace('@', path)).failed(&[path, "not a Rightlink database"]);
        }
    }
    for line in READERS.iter().chain(&CHANGERS) {
        shell.run(&line.replace('@', "absent")).failed(&["absent: there is no database"]);
        shell.run(&line.replace('@', "empty")).failed(&["empty: not a Rightlink database"]);
    }
    assert!(shell.contents("") == before);
}

#[test]
fn a_database_of_a_later_version_is_not_called_damaged_and_is_left_alone() {
    let shell = with_inputs();
    tamper::edit(&shell.path("db").join(CONTROL_FILE), |control| {
        for copy in control.chunks_mut(BLOCK_SIZE) {
            copy[20] = 99;
            Control::reseal(copy);
        }
    });
    let before = shell.contents("");
    for line in READERS.iter().chain(&CHANGERS).chain(&CREATORS) {
        shell.run(&line.replace('@', "db")).failed(&["needs a newer Rightlink"]);
    }
    assert!(shell.contents("") == before);
}

#[test]
fn a_writer_keeps_every_command_out_and_readers_change_nothing_even_after_a_crash() {
    let shell = with_inputs();
    let writer = shell.open("db");
    writer.table("t").unwrap().put("000", "late").unwrap();
    writer.flush().unwrap();
    for line in READERS.iter().chain(&CHANGERS).chain(&CREATORS) {
        shell.run(&line.replace('@', "db")).failed(&["db: the database is in use"]);
    }
    shell.copy("db", "crashed");
    let before = shell.contents("crashed");
    let _reader = rightlink::Options::new().read_only(true).open(shell.path("crashed")).unwrap();
    for line in READERS {
        assert_ne!(shell.run(&line.replace('@', "crashed")).ended(0, &[]), "");
    }
    assert_eq!(shell.run("get crashed t 000").ok(), "late\n");
    assert!(shell.contents("crashed") == before);
}

#[test]
fn a_closed_pipe_ends_quietly_and_a_full_device_does_not() {
    let shell = with_inputs();
    let (reader, closed) = std::io::pipe().unwrap();
    drop(reader);
    for line in READERS.iter().chain(&[
        "completions bash",
        "put @ t k v --json",
        "torture --seed 0 --runs 1",
    ]) {
        let mut command = std::process::Command::new(crate::shell::PROGRAM);
        command.args(line.replace('@', "db").split(' ')).current_dir(shell.path(""));
        let ran = command.stdout(closed.try_clone().unwrap()).output().unwrap();
        // A child that another test is starting may hold the other end for a moment.
        let is_quiet = ran.stderr.is_empty() || ran.stderr.ends_with(b"met no damage\n");
        assert!(ran.status.success() && is_quiet, "{line}: {ran:?}");
    }
    shell.sh("$R dump db > /dev/full").failed(&["cannot write the output"]);
}

#[test]
fn stored_control_characters_are_never_printed_raw() {
    const NASTY: &str = "\x1b]0;x\x07\r\x7f\u{9b}2J\u{202e}";
    let shell = Shell::new();
    let db = shell.open("db");
    for name in ["t", NASTY] {
        db.table(name).unwrap().put("k", NASTY).unwrap();
        db.table(name).unwrap().put(NASTY, b"\x9b").unwrap();
    }
    drop(db);
    shell.write("in.csv", format!("\"{NASTY}\",k\n\"{NASTY}\",1\n"));
    let lines = [
        "get db t k",
        "scan db t",
        "list db",
        "stat db",
        "scan db absent",
        "inspect db",
        "inspect db --page 4",
        "waldump db",
        "import db u in.csv --key x",
    ];
    let lines = lines.into_iter().flat_map(|line| [line.to_owned(), format!("{line} --json")]);
    for line in lines.chain(["dump db --print".into()]) {
        let ran = shell.run(&line);
        let all = String::from_utf8(ran.stdout).unwrap() + &ran.stderr;
        assert!(
            !all.contains(['\x1b', '\x07', '\r', '\x7f', '\u{9b}', '\u{202e}']),
            "{line}: {all:?}"
        );
        assert!(all.contains("]0;x"), "{line}: {all:?}");
    }
    assert_eq!(shell.run("get db t k --json").json()[0]["value"], NASTY);
    let escaped = "\\x1b]0;x\\x07\\r\\x7f\\xc2\\x9b2J\\xe2\\x80\\xae\n";
    assert_eq!(shell.run("get db t k").ended(0, &["--raw"]), escaped);
}

#[test]
fn a_terminal_gets_progress_bars_and_no_raw_binary() {
    let shell = with_inputs();
    if !shell.has("script") {
        return;
    }
    let on_terminal = |line| shell.sh(&format!("script -qec '$R {line}' /dev/null"));
    let shown = on_terminal("import db u in.csv --key k").ok();
    assert!(
        ["reading", "storing", "imported 1 row"].iter().all(|it| shown.contains(it)),
        "{shown:?}"
    );
    let writer = shell.open("db");
    writer.table("t").unwrap().put("k", "v").and_then(|()| writer.flush()).unwrap();
    shell.copy("db", "crashed");
    drop(writer);
    for (line, doing) in [
        ("list crashed", "recovering"),
        ("check db", "checking"),
        ("compact db", "compacting"),
        ("backup db copy", "copying"),
    ] {
        assert!(on_terminal(line).ok().contains(doing), "{line}");
    }
    shell.run("put db t --hex 6b 1b5b324a").ok();
    let shown = on_terminal("get db t k --raw").ended(2, &[]);
    assert!(shown.contains("not plain text") && !shown.contains("\x1b[2J"), "{shown:?}");
}

#[test]
fn every_command_is_completed_and_has_examples_that_parse() {
    let shell = Shell::new();
    let help = shell.run("--help").ok();
    let listed = help.split("Commands:\n").nth(1).unwrap().lines().take_while(|it| !it.is_empty());
    let commands: Vec<_> = listed.filter_map(|line| line.split_whitespace().next()).collect();
    assert!(commands.len() > 12, "{commands:?}");
    let scripts =
        ["bash", "zsh", "fish"].map(|name| shell.run(&format!("completions {name}")).ok());
    for script in &scripts {
        assert!(script.contains("crashes") && !script.contains("victim"), "{script}");
    }
    let manual =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md")).unwrap();
    for command in commands.into_iter().filter(|command| *command != "help") {
        let (help, start) =
            (shell.run(&format!("help {command}")).ok(), format!("rightlink {command} "));
        assert!(scripts.iter().all(|script| script.contains(command)) && manual.contains(command));
        let examples = help.split("\nExample").nth(1).unwrap_or_else(|| panic!("{help}"));
        let examples: Vec<_> =
            examples.lines().filter_map(|line| line.split_once(&start)).collect();
        assert!(!examples.is_empty(), "{help}");
        for (_, rest) in examples {
            // Help is shown only if all that comes before it is understood.
            let arguments = rest.split(['|', '>', ';', '#']).next().unwrap();
            shell.sh(&format!("$R {command} {arguments} --help")).ok();
        }
    }
    let script = "source <($R completions bash); COMP_WORDS=(rightlink import --sk); COMP_CWORD=2
        _rightlink rightlink --sk import; echo $COMPREPLY";
    assert_eq!(shell.sh(script).ok(), "--skip-bad\n");
}

#[test]
fn the_commands_and_flags_are_those_that_are_listed() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/commands/listing.txt");
    assert_listed(rightlink_tools::cli::definition(), path);
}
