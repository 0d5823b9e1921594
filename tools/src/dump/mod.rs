//! `rightlink dump` and `rightlink load`: a database as text, in the format of LMDB's tools.

mod format;
mod header;
pub(crate) mod load;
mod salvage;
mod writer;

use std::path::PathBuf;

use rightlink::Db;
use rightlink::inventory::{self, TreeInfo, TreeKind};
use rightlink::salvage::{Finding, Salvage};

use self::format::Spelling;
use self::writer::Writer;
use crate::classes::{BuiltIn, with_class};
use crate::output::note;
use crate::text::Count;
use crate::tree::{self, Ordered};
use crate::{Outcome, Result, database};

/// The arguments of `rightlink dump`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink dump world > world.dump
  mkdir world.lmdb; rightlink dump world cities | mdb_load world.lmdb
  rightlink dump broken --salvage > rescued.dump; rightlink load mended rescued.dump

The exit status is 1 if damage was met. Only with --salvage is the dump then complete enough to load.")]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// The trees to dump [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Write printable ASCII as it is, instead of in hex, as `mdb_dump -p` does
    #[arg(long)]
    print: bool,
    /// Go on past damage: export all that is intact, and say on stderr what is lost
    #[arg(long)]
    salvage: bool,
}

impl Args {
    fn choose(&self, mut all: Vec<TreeInfo>) -> Result<Vec<TreeInfo>> {
        self.names.iter().try_for_each(|name| tree::pick(&all, name).map(drop))?;
        all.retain(|tree| self.names.is_empty() || self.names.contains(&tree.name));
        Ok(all)
    }

    fn spelling(&self) -> Spelling {
        if self.print { Spelling::Print } else { Spelling::ByteValue }
    }
}

/// Writes the dump to stdout. One that fails lacks its last line, so that `load` refuses it.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    if args.salvage {
        return salvage::run(args);
    }
    let db = database::open_to_read(&args.db)?;
    let trees = args.choose(inventory::trees(&db)?)?;
    let mut writer = Writer::new(args.spelling(), &trees, db.stats().page_size);
    for tree in &trees {
        writer.begin(tree)?;
        match tree.kind {
            TreeKind::Gist => with_class!(&*tree.code, K => dump_gist::<K>(&db, tree, &mut writer),
                else dump_foreign(&db, tree, &mut writer)),
            _ if tree.code.is_empty() => dump_ordered(&db, tree, &mut writer),
            _ => dump_foreign(&db, tree, &mut writer),
        }?;
        writer.end()?;
    }
    let unfit = writer.keys_unfit_for_lmdb;
    writer.finish()?;
    if unfit > 0 {
        let keys = Count(unfit, "key");
        note(format_args!("LMDB takes keys of 1 to 511 bytes, so `mdb_load` would refuse {keys}"));
    }
    Ok(Outcome::Success)
}

fn dump_ordered(db: &Db, tree: &TreeInfo, writer: &mut Writer) -> Result<()> {
    match Ordered::open(db, tree)? {
        Ordered::Table(table) => {
            let mut cursor = table.cursor(..);
            while let Some((key, value)) = cursor.next()? {
                writer.record(key, value)?;
            }
        }
        Ordered::Index(index) => {
            let mut cursor = index.cursor(..);
            while let Some((key, row)) = cursor.next()? {
                writer.row(key, row)?;
            }
        }
    }
    Ok(())
}

fn dump_gist<K: BuiltIn>(db: &Db, tree: &TreeInfo, writer: &mut Writer) -> Result<()> {
    let mut encoded = Vec::new();
    db.gist::<K>(&tree.name)?.search(K::everything()).try_for_each(|hit| {
        let hit = hit?;
        encoded.clear();
        hit.key.encode(&mut encoded);
        writer.row(&encoded, hit.row)
    })
}

/// Without the code that arranges it, a tree can still be read a page at a time.
fn dump_foreign(db: &Db, tree: &TreeInfo, writer: &mut Writer) -> Result<()> {
    Salvage::of(db)?.read(tree, |finding| match finding {
        Finding::Value(key, value) => writer.record(key, value),
        Finding::Row(key, row) => writer.row(key, row),
        Finding::Loss(loss) => Err(loss.cause.into()),
    })
}
