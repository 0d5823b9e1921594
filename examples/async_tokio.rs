//! Many tasks on tokio write durably at once, and so share the log's flushes.

use futures_util::TryStreamExt;
use rightlink::Db;
use tokio::task::JoinSet;

const TASKS: u32 = 200;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let db = Db::open_async(directory.path()).await?;
    let squares = db.table_async("squares").await?;

    let mut tasks = JoinSet::new();
    for n in 0..TASKS {
        let squares = squares.clone();
        tasks.spawn(async move { squares.put_async(n.to_be_bytes(), (n * n).to_string()).await });
    }
    while let Some(written) = tasks.join_next().await {
        written??;
    }
    println!("{TASKS} durable writes took {} flushes", db.stats().log_flushes);

    let mut entries = squares.range_async(197_u32.to_be_bytes()..).rev();
    while let Some((_, square)) = entries.try_next().await? {
        println!("{}", square.escape_ascii());
    }
    assert_eq!(squares.len_async().await?, TASKS.into());

    // Dropping the last handle would close it too, but would block this thread meanwhile.
    Ok(db.close_async().await?)
}
