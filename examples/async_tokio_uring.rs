//! On tokio-uring: its ring reads a file, while the engine's own stores the pieces.

use std::error::Error;

use rightlink::Db;
use tokio_uring::fs::File;

const PIECE: usize = 64 << 10;
const PIECES: u64 = 16;

fn main() -> Result<(), Box<dyn Error>> {
    // Rightlink falls back to threads where io_uring is refused, but this runtime cannot.
    let runtime = tokio_uring::Runtime::new(&tokio_uring::builder())
        .map_err(|error| format!("tokio-uring needs io_uring: {error}"))?;
    runtime.block_on(store_this_program())
}

async fn store_this_program() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    let db = Db::open_async(directory.path()).await?;
    let pieces = db.table_async("pieces").await?;
    let file = File::open(std::env::current_exe()?).await?;

    let (mut writes, keys) = (Vec::new(), Vec::from_iter((0..PIECES).map(u64::to_be_bytes)));
    for (number, key) in (0..).zip(keys.clone()) {
        let (read, piece) = file.read_at(Vec::with_capacity(PIECE), number * PIECE as u64).await;
        read?;
        let pieces = pieces.clone();
        writes.push(tokio_uring::spawn(async move { pieces.put_async(key, piece).await }));
    }
    for write in writes {
        write.await??;
    }

    let stored = pieces.get_many_async(&keys).await?;
    let bytes: Vec<u8> = stored.into_iter().flatten().flatten().collect();
    assert!(bytes.starts_with(b"\x7fELF"));
    println!("stored {} bytes through {}", bytes.len(), db.backend());
    Ok(db.close_async().await?)
}
