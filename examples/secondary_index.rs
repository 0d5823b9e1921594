//! A table and an index on it, which every transaction changes together.

use rightlink::typed::{Index, Table};
use rightlink::{Db, Result};

struct Library {
    db: Db,
    /// A book's number, to its title and year.
    books: Table<u64, (String, u16)>,
    by_year: Index<u16>,
}

impl Library {
    /// Adds a book or corrects it. No reader, and no crash, sees the two trees disagree.
    fn save(&self, number: u64, title: &str, year: u16) -> Result<()> {
        self.db.transaction(|tx| {
            if let Some((_, old_year)) = self.books.get_in(tx, number)? {
                self.by_year.remove_in(tx, old_year, number)?;
            }
            self.books.put_in(tx, number, (title, year))?;
            self.by_year.insert_in(tx, year, number)
        })
    }

    /// One snapshot serves both trees, so each number in the index has its book.
    fn titles_before(&self, year: u16) -> Result<Vec<String>> {
        let (snapshot, mut titles) = (self.db.snapshot(), Vec::new());
        for entry in self.by_year.range_in(&snapshot, ..year) {
            let (_, number) = entry?;
            titles.extend(self.books.get_in(&snapshot, number)?.map(|(title, _)| title));
        }
        Ok(titles)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let db = Db::open(directory.path())?;
    let (books, by_year) = (db.table("books")?.typed(), db.index("by_year")?.typed());
    let library = Library { db, books, by_year };

    library.save(1, "Middlemarch", 1871)?;
    library.save(2, "Frankenstein", 1918)?;
    library.save(3, "Orlando", 1928)?;
    library.save(2, "Frankenstein", 1818)?;

    let titles = library.titles_before(1920)?;
    println!("Before 1920: {}", titles.join(", "));
    assert_eq!(titles, ["Frankenstein", "Middlemarch"]);
    Ok(())
}
