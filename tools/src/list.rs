//! `rightlink list`: the trees of a database.

use std::path::PathBuf;

use rightlink::inventory;

use crate::output::Output;
use crate::text::Escaped;
use crate::tree::{kind_name, to_json};
use crate::{Outcome, Result, database};

/// The arguments of `rightlink list`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink list world
  rightlink list world --json | jq -r .name

Each line is a name, a kind, the number of entries, and any class or key order, with tabs between.")]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
}

/// Prints the trees, in order of name.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let mut out = Output::new();
    for tree in inventory::trees(&database::open_to_read(&args.db)?)? {
        if args.json {
            out.json(&to_json(&tree))?;
            continue;
        }
        let (name, code) = (Escaped(tree.name.as_bytes()), Escaped(tree.code.as_bytes()));
        let tab = if tree.code.is_empty() { "" } else { "\t" };
        writeln!(out, "{name}\t{}\t{}{tab}{code}", kind_name(tree.kind), tree.entries)?;
    }
    out.finish().map(|()| Outcome::Success)
}
