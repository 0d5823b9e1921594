//! A table in the directory `people.db`: a write, a read and a scan.

fn main() -> rightlink::Result<()> {
    let db = rightlink::Db::open("people.db")?;
    let born = db.table("born")?;
    born.put("ada", "1815")?; // Durable when it returns.
    assert_eq!(born.get("ada")?, Some(b"1815".to_vec()));
    for entry in born.range("a".."m").rev() {
        let (name, year) = entry?;
        println!("{} was born in {}", name.escape_ascii(), year.escape_ascii());
    }
    db.close()
}
