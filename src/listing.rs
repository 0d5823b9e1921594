//! What the catalog knows of one tree.

use std::fmt;
use std::sync::Arc;

use rightlink_aio::Result;
use rightlink_bufmgr::{Owner, PageId, Pool};
use rightlink_gist as gist;
use rightlink_nbtree::{KeyOrder, Purpose, Sorting, Tree};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::handle::Handle;
use crate::versions::{Space, SpaceId};

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Table = 1,
    Index = 2,
    Gist = 3,
    UniqueIndex = 4,
}

impl Kind {
    const ALL: &[Self] = &[Self::Table, Self::Index, Self::Gist, Self::UniqueIndex];
}

/// What a tree is. It can only be opened as exactly that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Spec {
    pub(crate) kind: Kind,
    /// The name of the user's code that arranges the tree. Empty if there is none.
    pub(crate) code: String,
}

impl Spec {
    pub(crate) fn plain(kind: Kind) -> Self {
        Self { kind, code: String::new() }
    }

    /// For a B-tree.
    pub(crate) fn ordered(kind: Kind, order: Option<&dyn KeyOrder>) -> Self {
        // No code at all stands for the bytewise order.
        let name = |order: &dyn KeyOrder| {
            if order.name().is_empty() { "unnamed".into() } else { order.name().into() }
        };
        Self { kind, code: order.map(name).unwrap_or_default() }
    }

    fn sorting(&self) -> Sorting {
        if self.code.is_empty() { Sorting::Bytewise } else { Sorting::Custom }
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            Kind::Table => "a table",
            Kind::Gist => "a GiST",
            Kind::Index => "an index",
            Kind::UniqueIndex => "a unique index",
        })?;
        if self.code.is_empty() { Ok(()) } else { write!(f, " arranged by `{}`", self.code) }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Listing {
    pub(crate) spec: Spec,
    pub(crate) space: Arc<Space>,
}

/// The value under a tree's name. [`Spec::code`] follows.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Entry {
    kind: u8,
    meta_page: U32,
    id: U64,
}
const _: () = assert!(size_of::<Entry>() == 13);

impl Listing {
    fn new(spec: Spec, id: SpaceId, handle: Handle) -> Self {
        Self { spec, space: Arc::new(Space::new(id, handle)) }
    }

    pub(crate) async fn create(pool: &Arc<Pool>, spec: Spec) -> Result<Self> {
        let btree =
            async |purpose| Tree::create(pool, purpose, spec.sorting()).await.map(Handle::BTree);
        let handle = match spec.kind {
            Kind::Table => btree(Purpose::Table).await?,
            Kind::Index => btree(Purpose::Index).await?,
            Kind::UniqueIndex => btree(Purpose::UniqueIndex).await?,
            Kind::Gist => Handle::Gist(Arc::new(gist::Tree::create(pool, &spec.code).await?)),
        };
        // Trees are created one at a time, and each has logged something.
        Ok(Self::new(spec, SpaceId(pool.log_end().0), handle))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let entry = Entry {
            kind: self.spec.kind as u8,
            meta_page: self.space.handle.owner().0.get().into(),
            id: self.space.id.0.into(),
        };
        [entry.as_bytes(), self.spec.code.as_bytes()].concat()
    }

    pub(crate) fn decode(pool: &Arc<Pool>, stored: &[u8]) -> Option<Self> {
        let (entry, code) = Entry::ref_from_prefix(stored).ok()?;
        let kind = Kind::ALL.iter().copied().find(|kind| *kind as u8 == entry.kind)?;
        let owner = Owner(PageId::new(entry.meta_page.get())?);
        let spec = Spec { kind, code: str::from_utf8(code).ok()?.to_owned() };
        let btree = |purpose| Handle::BTree(Tree::open(pool, owner, purpose, spec.sorting()));
        let handle = match kind {
            Kind::Table => btree(Purpose::Table),
            Kind::Index => btree(Purpose::Index),
            Kind::UniqueIndex => btree(Purpose::UniqueIndex),
            Kind::Gist => Handle::Gist(Arc::new(gist::Tree::open(pool, owner, &spec.code))),
        };
        Some(Self::new(spec, SpaceId(entry.id.get()), handle))
    }
}
