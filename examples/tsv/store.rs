//! The lines in a table by their numbers, and indexes from their fields to those numbers.

use rightlink::Db;
use rightlink::typed::{Index, Range, Table};

use super::Result;
use super::field::Field;
use super::query::{Query, parse_column};

pub(crate) struct Store {
    lines: Table<u64, String>,
    indexes: Vec<Indexed>,
    width: usize,
}

struct Indexed {
    name: String,
    columns: Vec<usize>,
    tree: Tree,
}

enum Tree {
    One(Index<(Field,)>),
    Two(Index<(Field, Field)>),
    Three(Index<(Field, Field, Field)>),
}

pub(crate) struct Answer<'s> {
    /// The columns of the index that was used, if one was.
    pub(crate) index: Option<&'s str>,
    /// How many lines were taken from the table.
    pub(crate) fetched: usize,
    /// In the file's order.
    pub(crate) lines: Vec<String>,
}

impl Store {
    /// A store for lines of `width` fields. An index is named by its columns, as in `c5,c7`.
    pub(crate) fn create(db: &Db, width: usize, indexes: &[&str]) -> Result<Self> {
        let indexes = indexes.iter().map(|name| Indexed::create(db, name, width));
        Ok(Self {
            lines: db.table("lines")?.typed(),
            indexes: indexes.collect::<Result<_>>()?,
            width,
        })
    }

    pub(crate) fn insert(&self, number: u64, line: &str) -> Result<()> {
        let fields: Vec<_> = line.split('\t').map(Field::parse).collect();
        if fields.len() != self.width {
            let (expected, found) = (self.width, fields.len());
            return Err(format!("expected {expected} fields, and found {found}").into());
        }
        self.lines.put(number, line)?;
        self.indexes.iter().try_for_each(|index| index.insert(&fields, number))
    }

    pub(crate) fn answer(&self, query: &str) -> Result<Answer<'_>> {
        let query = Query::parse(query, self.width)?;
        let usable = self.indexes.iter().filter(|index| query.mentions(index.columns[0]));
        let Some(index) = usable.max_by_key(|index| index.merit(&query)) else {
            let mut answer = Answer { index: None, fetched: 0, lines: Vec::new() };
            for entry in self.lines.range(..) {
                answer.fetched += 1;
                answer.lines.extend(Some(entry?.1).filter(|line| query.admits(line, &[])));
            }
            return Ok(answer);
        };
        let mut numbers = index.select(&query)?;
        numbers.sort_unstable();
        let fetched = self.lines.get_many(&numbers)?.into_iter().collect::<Option<Vec<_>>>();
        let mut lines = fetched.ok_or("an index lists a line that the table lacks")?;
        lines.retain(|line| query.admits(line, &index.columns));
        Ok(Answer { index: Some(&index.name), fetched: numbers.len(), lines })
    }
}

impl Indexed {
    fn create(db: &Db, name: &str, width: usize) -> Result<Self> {
        let columns = name.split(',').map(|column| parse_column(column, width));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let tree = match columns.len() {
            1 => Tree::One(db.index(name)?.typed()),
            2 => Tree::Two(db.index(name)?.typed()),
            3 => Tree::Three(db.index(name)?.typed()),
            _ => return Err(format!("the index `{name}` has more than three columns").into()),
        };
        Ok(Self { name: name.into(), columns, tree })
    }

    fn insert(&self, fields: &[Field<&str>], number: u64) -> Result<()> {
        let field = |position: usize| fields[self.columns[position]];
        match &self.tree {
            Tree::One(index) => index.insert((field(0),), number)?,
            Tree::Two(index) => index.insert((field(0), field(1)), number)?,
            Tree::Three(index) => index.insert((field(0), field(1), field(2)), number)?,
        };
        Ok(())
    }

    /// Leading equalities narrow a scan the most. Any other condition at least saves fetches.
    fn merit(&self, query: &Query<'_>) -> (usize, usize) {
        let fixed = self.columns.iter().take_while(|column| query.fixes(**column)).count();
        (fixed, self.columns.iter().filter(|column| query.mentions(**column)).count())
    }

    fn select(&self, query: &Query<'_>) -> rightlink::Result<Vec<u64>> {
        let columns = &self.columns;
        match &self.tree {
            Tree::One(index) => rows(index.select(|key| query.constrain::<_, 0>(key, columns[0]))),
            Tree::Two(index) => rows(index.select(|key| {
                let key = query.constrain::<_, 0>(key, columns[0]);
                query.constrain::<_, 1>(key, columns[1])
            })),
            Tree::Three(index) => rows(index.select(|key| {
                let key = query.constrain::<_, 0>(key, columns[0]);
                let key = query.constrain::<_, 1>(key, columns[1]);
                query.constrain::<_, 2>(key, columns[2])
            })),
        }
    }
}

fn rows<K>(entries: Range<(K, u64)>) -> rightlink::Result<Vec<u64>> {
    entries.map(|entry| Ok(entry?.1)).collect()
}
