//! The GiST handle.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use rightlink_aio::StripedArc;
use rightlink_bufmgr::Seen;
use rightlink_gist::{self as gist, Tree};

use super::results::Results;
use super::{Class, Distance, Nearest, NearestStream, Search, SearchStream, Sorted};
use crate::commit::Caller;
use crate::engine::Engine;
use crate::transaction::Target;
use crate::versions::Space;
use crate::{Db, Error, Result};

/// A generalized search tree: keys of the class `K`, each with a row. Clones are cheap, and keep the
/// database open. The [`gist`](crate::gist) module has the classes.
///
/// Each insert and remove is atomic. Any number of rows may have the same key.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use rightlink::gist::{Point, Rect, SpatialQuery};
///
/// let fields = db.gist::<Rect>("fields")?;
/// fields.insert(&Rect::new(0.0, 0.0, 4.0, 3.0), 1)?;
/// fields.insert(&Rect::new(9.0, 9.0, 12.0, 10.0), 2)?;
///
/// let flood = Rect::new(3.0, 2.0, 5.0, 5.0);
/// let flooded = fields.search(SpatialQuery::Overlaps(flood)).collect::<Result<Vec<_>, _>>()?;
/// assert_eq!((flooded.len(), flooded[0].row), (1, 1));
/// assert_eq!(fields.nearest(Point::new(8.0, 8.0)).next().unwrap()?.row, 2);
/// # Ok(())
/// # }
/// ```
pub struct Gist<K> {
    pub(crate) opened: StripedArc<Opened>,
    class: PhantomData<fn(K) -> K>,
}

/// What a handle's clones and searches share.
#[derive(Debug)]
pub(crate) struct Opened {
    pub(crate) tree: Arc<Tree>,
    pub(crate) space: Arc<Space>,
    pub(crate) engine: Arc<Engine>,
    name: String,
}

impl Opened {
    pub(crate) fn target(&self) -> Target<'_> {
        Target { engine: &self.engine, space: &self.space, liveness: None }
    }
}

impl<K: Class> Gist<K> {
    pub(crate) fn new(db: &Db, name: &str, space: Arc<Space>) -> Self {
        let (tree, engine) = (space.handle.clone().into_gist(), Arc::clone(&db.engine));
        tree.learn::<K>();
        engine.commits.reconsider(&space);
        Self {
            opened: StripedArc::new(Opened { tree, space, engine, name: name.to_owned() }),
            class: PhantomData,
        }
    }

    /// The name that the GiST was opened under.
    pub fn name(&self) -> &str {
        &self.opened.name
    }

    /// Adds an entry. Adding the same key and row twice makes two entries.
    pub fn insert(&self, key: &K, row: u64) -> Result<()> {
        self.opened.engine.block_on(self.insert_as(key, row, Caller::Blocking))
    }

    /// The async twin of [`insert`](Self::insert).
    pub async fn insert_async(&self, key: &K, row: u64) -> Result<()> {
        self.insert_as(key, row, Caller::Async).await
    }

    /// Removes one entry with this key and row, and says whether there was one.
    pub fn remove(&self, key: &K, row: u64) -> Result<bool> {
        self.opened.engine.block_on(self.remove_as(key, row, Caller::Blocking))
    }

    /// The async twin of [`remove`](Self::remove).
    pub async fn remove_async(&self, key: &K, row: u64) -> Result<bool> {
        self.remove_as(key, row, Caller::Async).await
    }

    /// The entries that satisfy `query`, in no order. See [`Search`] for what it shows of concurrent
    /// writes.
    pub fn search(&self, query: K::Query) -> Search<K> {
        Search(Results::new(&self.opened, gist::Search::new(&self.opened.tree, query)))
    }

    /// The async twin of [`search`](Self::search).
    pub fn search_async(&self, query: K::Query) -> SearchStream<K> {
        SearchStream::new(self.search(query))
    }

    /// Removes every entry for which `is_dead` is true, and says how many that was.
    ///
    /// It misses no entry that is there from start to end, and others may write meanwhile. It is not
    /// atomic: a failure or a crash may leave some of the entries. `is_dead` may be asked about an
    /// entry more than once, and runs with no lock held, so it may use the database.
    pub fn bulk_delete(&self, is_dead: impl FnMut(&K, u64) -> bool) -> Result<u64> {
        self.opened.engine.block_on(self.bulk_delete_as(is_dead, Caller::Blocking))
    }

    /// The async twin of [`bulk_delete`](Self::bulk_delete).
    pub async fn bulk_delete_async(&self, is_dead: impl FnMut(&K, u64) -> bool) -> Result<u64> {
        self.bulk_delete_as(is_dead, Caller::Async).await
    }

    /// Frees the leaves that removals have emptied. Reads and writes go on meanwhile.
    pub fn vacuum(&self) -> Result<()> {
        self.opened.engine.block_on(self.vacuum_async())
    }

    /// The async twin of [`vacuum`](Self::vacuum).
    pub async fn vacuum_async(&self) -> Result<()> {
        Ok(self.writable()?.vacuum().await?)
    }

    /// Vacuums, merges pages that have few entries, and tightens the bounds that removals have left
    /// too wide. Reads and writes go on meanwhile. On a full disk it does as much as it can.
    pub fn compact(&self) -> Result<()> {
        self.opened.engine.block_on(self.compact_async())
    }

    /// The async twin of [`compact`](Self::compact).
    pub async fn compact_async(&self) -> Result<()> {
        Ok(self.writable()?.compact().await?)
    }

    pub(super) fn writable(&self) -> Result<&Tree> {
        self.opened.engine.check_access()?;
        if self.opened.space.is_dropped() { Err(Error::Dropped) } else { Ok(&self.opened.tree) }
    }

    pub(super) async fn settle<T>(&self, seen: Seen<T>) -> Result<T> {
        Ok(self.opened.engine.settle(seen).await?)
    }
}

impl<K: Distance> Gist<K> {
    /// All the entries, nearest to `origin` first. It reads only as far as it is asked to go, so
    /// `nearest(origin).take(10)` is quick.
    pub fn nearest(&self, origin: K::Origin) -> Nearest<K> {
        Nearest(Results::new(&self.opened, gist::Nearest::new(&self.opened.tree, origin, None)))
    }

    /// The async twin of [`nearest`](Self::nearest).
    pub fn nearest_async(&self, origin: K::Origin) -> NearestStream<K> {
        NearestStream::new(self.nearest(origin))
    }

    /// The entries that satisfy `query`, nearest to `origin` first.
    pub fn nearest_matching(&self, origin: K::Origin, query: K::Query) -> Nearest<K> {
        Nearest(Results::new(
            &self.opened,
            gist::Nearest::new(&self.opened.tree, origin, Some(query)),
        ))
    }

    /// The async twin of [`nearest_matching`](Self::nearest_matching).
    pub fn nearest_matching_async(&self, origin: K::Origin, query: K::Query) -> NearestStream<K> {
        NearestStream::new(self.nearest_matching(origin, query))
    }
}

impl<K: Sorted> Gist<K> {
    /// Fills an empty GiST from keys and rows in any order, and says how many there were. It is
    /// several times faster than inserting them.
    ///
    /// All the entries appear at once, or none does. A GiST that has entries, or gets some meanwhile,
    /// gives [`NotEmpty`](Error::NotEmpty). Sorting takes up to a quarter as much memory as the cache,
    /// and beyond that a file in the system's temporary directory.
    pub fn bulk_load(&self, entries: impl IntoIterator<Item = (K, u64)>) -> Result<u64> {
        self.opened.engine.block_on(self.bulk_load_async(stream::iter(entries)))
    }

    /// The async twin of [`bulk_load`](Self::bulk_load).
    pub async fn bulk_load_async(&self, entries: impl Stream<Item = (K, u64)>) -> Result<u64> {
        self.try_bulk_load_async(entries.map(Ok)).await
    }

    /// Like [`bulk_load`](Self::bulk_load), from a source that can fail. Its first error ends the
    /// load, which stores nothing, and is returned.
    pub fn try_bulk_load<E: From<Error>>(
        &self,
        entries: impl IntoIterator<Item = Result<(K, u64), E>>,
    ) -> Result<u64, E> {
        self.opened.engine.block_on(self.try_bulk_load_async(stream::iter(entries)))
    }

    /// The async twin of [`try_bulk_load`](Self::try_bulk_load).
    pub async fn try_bulk_load_async<E: From<Error>>(
        &self,
        entries: impl Stream<Item = Result<(K, u64), E>>,
    ) -> Result<u64, E> {
        let admit = || self.opened.engine.commits.admit_load(&self.opened.space);
        let tree = self.writable()?;
        let loaded = tree.bulk_load(entries, &admit).await.map_err(Error::from)??;
        Ok(self.settle(loaded).await?)
    }
}

impl<K> Clone for Gist<K> {
    fn clone(&self) -> Self {
        Self { opened: self.opened.clone(), class: PhantomData }
    }
}

impl<K> fmt::Debug for Gist<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Gist").field(&self.opened.name).finish()
    }
}

#[doc(hidden)]
impl From<gist::Error> for Error {
    #[cold]
    fn from(error: gist::Error) -> Self {
        match error {
            gist::Error::Engine(error) => error.into(),
            gist::Error::Invalid(reason) => Self::InvalidKey { reason },
            gist::Error::FaultyClass(fault) => Self::FaultyClass { fault },
            gist::Error::Expired => Self::SearchExpired,
            gist::Error::Busy => Self::Busy,
            gist::Error::NotEmpty => Self::NotEmpty,
        }
    }
}
