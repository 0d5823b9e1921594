//! `rightlink stat`: where a database's space goes.

use std::path::PathBuf;

use indicatif::HumanBytes;
use rightlink::inventory::{self, TreeInfo};
use serde_json::{Value, json};

use crate::output::Output;
use crate::text::Escaped;
use crate::tree::{kind_name, to_json};
use crate::{Outcome, Result, database};

/// The arguments of `rightlink stat`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink stat world
  rightlink stat world --json | jq .data_file_size

It reads no tree, so it is quick. `rightlink inspect` shows how full a tree's pages are.")]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// Print the figures as one JSON object, with sizes in bytes
    #[arg(long)]
    json: bool,
}

/// Prints the sizes of the files and of each tree.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let db = database::open_to_read(&args.db)?;
    let (stats, trees, mut out) = (db.stats(), inventory::trees(&db)?, Output::new());
    let unused = stats.data_file_size.saturating_sub(stats.pages * stats.page_size);
    if args.json {
        out.json(&json!({
            "page_size": stats.page_size,
            "pages": stats.pages,
            "data_file_size": stats.data_file_size,
            "unused_size": unused,
            "log_file_size": stats.log_file_size,
            "log_to_replay": stats.log_to_replay,
            "backend": db.backend().to_string(),
            "trees": trees.iter().map(to_json).collect::<Value>(),
        }))?;
    } else {
        let [page, data, unused, log, to_replay] = [
            stats.page_size,
            stats.data_file_size,
            unused,
            stats.log_file_size,
            stats.log_to_replay,
        ]
        .map(HumanBytes);
        writeln!(out, "pages      {} of {page}", stats.pages)?;
        writeln!(out, "data file  {data}, of which {unused} holds no tree's page")?;
        writeln!(out, "log        {log}, with {to_replay} to replay")?;
        writeln!(out, "I/O        {}", db.backend())?;
        print_trees(&mut out, &trees, stats.page_size)?;
    }
    out.finish().map(|()| Outcome::Success)
}

fn print_trees(out: &mut Output, trees: &[TreeInfo], page_size: u64) -> Result<()> {
    writeln!(out, "\n{:12} {:>12} {:>10} {:>11}  name", "kind", "entries", "pages", "size")?;
    trees.iter().try_for_each(|TreeInfo { name, kind, entries, pages, .. }| {
        let (kind, name) = (kind_name(*kind), Escaped(name.as_bytes()));
        let size = HumanBytes(pages * page_size).to_string();
        writeln!(out, "{kind:12} {entries:>12} {pages:>10} {size:>11}  {name}")
    })
}
