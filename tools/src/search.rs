//! `rightlink search`: a GiST's entries, by where they lie or by distance.

use std::path::PathBuf;

use rightlink::Db;
use rightlink::inventory::TreeKind;
use serde_json::{Value, json};

use crate::classes::{BuiltIn, Found, Relation, Results, real, with_class};
use crate::output::Output;
use crate::{Outcome, Result, database, tree};

const DEFAULT_NEIGHBOURS: usize = 10;

/// The arguments of `rightlink search`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink search world places --inside -10,35,30,70 --count
  rightlink search world places --nearest -3.7,40.4 --limit 3
  rightlink search world parks --contains 2.35,48.86 --json

Each line is a row id, a tab and the key, and for --nearest a tab and the distance. Edges count as
part of a box. A GiST of intervals takes first,last for a box, and one of sets takes the members.")]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// The GiST
    name: String,
    /// The keys that have a point in common with this box
    #[arg(long, value_name = "X1,Y1,X2,Y2", group = "relation", allow_hyphen_values = true)]
    overlaps: Option<String>,
    /// The keys that lie wholly in this box
    #[arg(long, value_name = "X1,Y1,X2,Y2", group = "relation", allow_hyphen_values = true)]
    inside: Option<String>,
    /// The keys that hold all of this box, or the point X,Y
    #[arg(long, value_name = "X1,Y1,X2,Y2", group = "relation", allow_hyphen_values = true)]
    contains: Option<String>,
    /// The keys nearest to this point first, by plain Euclidean distance
    #[arg(long, value_name = "X,Y", allow_hyphen_values = true)]
    nearest: Option<String>,
    /// Stop after this many entries [default: all, or 10 with --nearest]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print only how many entries there are
    #[arg(long)]
    count: bool,
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
}

/// Prints the entries that match, which with no condition are all of them.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let db = database::open_to_read(&args.db)?;
    let tree = tree::find(&db, &args.name)?;
    if tree.kind != TreeKind::Gist {
        return Err(tree::unsuited(&tree, "read it with `rightlink scan` or `rightlink get`"));
    }
    let mut out = Output::new();
    with_class!(&*tree.code, K => args.print::<K>(&db, &mut out), else Err(tree::foreign(&tree)))?;
    out.finish().map(|()| Outcome::Success)
}

impl Args {
    fn results<K: BuiltIn>(&self, db: &Db) -> Result<Results<K>> {
        let query = match (&self.overlaps, &self.inside, &self.contains) {
            (Some(typed), ..) => K::query(Relation::Overlaps, typed)?,
            (_, Some(typed), _) => K::query(Relation::Inside, typed)?,
            (.., Some(typed)) => K::query(Relation::Contains, typed)?,
            _ => K::everything(),
        };
        let gist = db.gist::<K>(&self.name)?;
        if let Some(origin) = &self.nearest {
            return K::nearest(&gist, origin, query);
        }
        Ok(Box::new(gist.search(query).map(|hit| {
            hit.map(|it| Found { key: it.key, row: it.row, distance: None, recheck: it.recheck })
        })))
    }

    fn print<K: BuiltIn>(&self, db: &Db, out: &mut Output) -> Result<()> {
        let all = if self.nearest.is_some() { DEFAULT_NEIGHBOURS } else { usize::MAX };
        let mut results = self.results::<K>(db)?.take(self.limit.unwrap_or(all));
        match (self.count, self.json) {
            (true, _) => out.count(results, self.json),
            (_, true) => results.try_for_each(|found| out.json(&to_json(&found?))),
            _ => results.try_for_each(|found| print_line(out, &found?)),
        }
    }
}

fn to_json<K: BuiltIn>(found: &Found<K>) -> Value {
    let mut object = json!({ "row": found.row, K::NOUN: found.key.numbers() });
    if let Some(distance) = found.distance {
        object["distance"] = real(distance);
    }
    if found.recheck {
        object["recheck"] = true.into();
    }
    object
}

fn print_line<K: BuiltIn>(out: &mut Output, found: &Found<K>) -> Result<()> {
    let plain = |number: &Value| match number {
        Value::String(infinity) => infinity.clone(),
        _ => number.to_string().trim_end_matches(".0").to_owned(),
    };
    let key = found
        .key
        .numbers()
        .map_or("?".into(), |numbers| numbers.iter().map(plain).collect::<Vec<_>>().join(","));
    match found.distance {
        Some(distance) => writeln!(out, "{}\t{key}\t{}", found.row, plain(&real(distance))),
        None => writeln!(out, "{}\t{key}", found.row),
    }
}
