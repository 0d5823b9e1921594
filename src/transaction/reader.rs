//! The reads that snapshots and transactions have in common.

use std::ops::Bound;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rightlink_aio::StripedArc;
use rightlink_bufmgr::Seen;
use rightlink_gist::{self as gist, Traversal};
use rightlink_nbtree::Liveness;

use super::Target;
use crate::btree::{BTree, Reading, checked_key};
use crate::commit::ReadLog;
use crate::engine::Engine;
use crate::gist::handle::Opened;
use crate::gist::results::Results;
use crate::versions::{
    Address, AmendedScan, AmendedSearch, Content, Moment, OwnWrites, OwnedView, Space, Span, View,
};
use crate::{Result, Table};

pub(super) struct Reader {
    /// Declared first, so that it ends before the database may close.
    pub(super) moment: Arc<Moment>,
    pub(super) engine: Arc<Engine>,
    /// Open ranges share the maps, so a later write copies its map.
    pub(super) own: Vec<(Arc<Space>, Arc<OwnWrites>)>,
    /// `None` for a snapshot.
    pub(super) reads: Option<Mutex<ReadLog>>,
}

impl Reader {
    pub(super) fn new(engine: &Arc<Engine>) -> Self {
        let moment = Arc::new(engine.commits.history.snapshot());
        Self { moment, engine: Arc::clone(engine), own: Vec::new(), reads: None }
    }

    pub(super) fn logging(engine: &Arc<Engine>) -> Self {
        Self { reads: Some(Mutex::default()), ..Self::new(engine) }
    }

    pub(super) fn check_target(&self, target: Target<'_>) -> Result<()> {
        target.check_belongs_to(&self.engine)?;
        self.view(target.space).check_alive()
    }

    pub(super) fn view<'a>(&'a self, space: &'a Arc<Space>) -> View<'a> {
        View { space, moment: &self.moment, own: self.own(space).map(Arc::as_ref) }
    }

    pub(super) fn own_mut(&mut self, space: &Arc<Space>) -> &mut OwnWrites {
        let index =
            self.own.iter().position(|(other, _)| other.id == space.id).unwrap_or_else(|| {
                self.own.push((Arc::clone(space), Arc::default()));
                self.own.len() - 1
            });
        Arc::make_mut(&mut self.own[index].1)
    }

    pub(super) fn note<T>(&self, note: impl FnOnce(&mut ReadLog) -> T) -> Option<T> {
        self.reads.as_ref().map(|log| note(&mut log.lock()))
    }

    pub(super) async fn read(
        &self,
        space: &Arc<Space>,
        address: Address<'_>,
    ) -> Result<Seen<Content>> {
        if self.own(space).is_none_or(|own| !own.contains_key(&space.order().own(address))) {
            self.note(|log| log.note_key(space, address));
        }
        self.view(space).read(address).await
    }

    pub(super) fn get<'a>(
        &'a self,
        Table(table): &'a Table,
        key: &'a [u8],
    ) -> BoxFuture<'a, Result<Content>> {
        Box::pin(async move {
            table.target().check_belongs_to(&self.engine)?;
            let seen = self.read(&table.space, Address { key: checked_key(key)?, row: 0 }).await?;
            Ok(self.engine.settle_key(&table.space, key, seen).await?)
        })
    }

    pub(super) fn scan(
        &self,
        (tree, liveness): (&StripedArc<BTree>, Option<&Liveness>),
        bounds: [Bound<&[u8]>; 2],
    ) -> Reading {
        if let Err(error) = self.check_target(tree.target()) {
            return Reading::Failed(error);
        }
        let passed = self.note(|log| log.note_scan(&tree.space, Span::of_keys(bounds))).flatten();
        let view = self.owned_view(&tree.space);
        Reading::Amended(Box::new(AmendedScan::new(
            view,
            &tree.tree,
            bounds,
            liveness.cloned(),
            passed,
        )))
    }

    pub(super) fn search<T: Traversal>(
        &self,
        opened: &StripedArc<Opened>,
        begun: gist::Result<T>,
    ) -> Results<T> {
        let amend = |traversal| {
            let reach = self.note(|log| log.note_search(&opened.space, &traversal)).flatten();
            AmendedSearch::new(self.owned_view(&opened.space), traversal, reach)
        };
        Results::amended(
            opened,
            self.check_target(opened.target()).and_then(|()| Ok(amend(begun?))),
        )
    }

    fn own(&self, space: &Space) -> Option<&Arc<OwnWrites>> {
        self.own.iter().find(|(other, _)| other.id == space.id).map(|(_, own)| own)
    }

    fn owned_view(&self, space: &Arc<Space>) -> OwnedView {
        OwnedView {
            space: Arc::clone(space),
            moment: Arc::clone(&self.moment),
            own: self.own(space).cloned(),
        }
    }
}

/// Gives `$type` the public reading methods of the [`Reader`] in its `$field`.
macro_rules! reads {
    ($type:ident, $field:tt) => {
        const _: () = {
            use rightlink_gist as raw;
            use $crate::gist::{Class, Distance, Nearest, NearestStream, Search, SearchStream};
            use $crate::{
                Gist, Index, KeyRange, OrderedTree, Range, RangeStream, Result, Table, bounds,
            };

            impl $type {
                /// Like [`Table::get`].
                pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
                    self.$field.engine.block_on(self.get_async(table, key))
                }

                /// The async twin of [`get`](Self::get).
                pub async fn get_async(
                    &self,
                    table: &Table,
                    key: impl AsRef<[u8]>,
                ) -> Result<Option<Vec<u8>>> {
                    self.$field.get(table, key.as_ref()).await
                }

                /// Like [`Table::range`] or [`Index::range`].
                pub fn range<T: OrderedTree>(
                    &self,
                    tree: &T,
                    range: impl KeyRange,
                ) -> Range<T::Entry> {
                    Range::new(
                        tree.btree().0,
                        self.$field.scan(tree.btree(), bounds::of(&range)),
                        T::TO_OWNED,
                    )
                }

                /// The async twin of [`range`](Self::range).
                pub fn range_async<T: OrderedTree>(
                    &self,
                    tree: &T,
                    range: impl KeyRange,
                ) -> RangeStream<T::Entry> {
                    RangeStream::new(self.range(tree, range))
                }

                /// Like [`Table::prefix`] or [`Index::prefix`].
                pub fn prefix<T: OrderedTree>(
                    &self,
                    tree: &T,
                    prefix: impl AsRef<[u8]>,
                ) -> Range<T::Entry> {
                    let scan = |bounds: [std::ops::Bound<&[u8]>; 2]| {
                        self.$field.scan(tree.btree(), bounds)
                    };
                    Range::with_prefix(tree.btree().0, prefix.as_ref(), scan, T::TO_OWNED)
                }

                /// The async twin of [`prefix`](Self::prefix).
                pub fn prefix_async<T: OrderedTree>(
                    &self,
                    tree: &T,
                    prefix: impl AsRef<[u8]>,
                ) -> RangeStream<T::Entry> {
                    RangeStream::new(self.prefix(tree, prefix))
                }

                /// Like [`Index::rows`].
                pub fn rows(&self, index: &Index, key: impl AsRef<[u8]>) -> Range<u64> {
                    let bounds = [std::ops::Bound::Included(key.as_ref()); 2];
                    let scan = self.$field.scan((&index.tree, index.liveness.as_ref()), bounds);
                    Range::new(&index.tree, scan, |entry| entry.row)
                }

                /// The async twin of [`rows`](Self::rows).
                pub fn rows_async(&self, index: &Index, key: impl AsRef<[u8]>) -> RangeStream<u64> {
                    RangeStream::new(self.rows(index, key))
                }

                /// Like [`Gist::search`]. It remembers the keys and rows that it has given until it ends.
                pub fn search<K: Class>(&self, gist: &Gist<K>, query: K::Query) -> Search<K> {
                    Search(
                        self.$field
                            .search(&gist.opened, raw::Search::new(&gist.opened.tree, query)),
                    )
                }

                /// The async twin of [`search`](Self::search).
                pub fn search_async<K: Class>(
                    &self,
                    gist: &Gist<K>,
                    query: K::Query,
                ) -> SearchStream<K> {
                    SearchStream::new(self.search(gist, query))
                }

                /// Like [`Gist::nearest`].
                pub fn nearest<K: Distance>(
                    &self,
                    gist: &Gist<K>,
                    origin: K::Origin,
                ) -> Nearest<K> {
                    let begun = raw::Nearest::new(&gist.opened.tree, origin, None);
                    Nearest(self.$field.search(&gist.opened, begun))
                }

                /// The async twin of [`nearest`](Self::nearest).
                pub fn nearest_async<K: Distance>(
                    &self,
                    gist: &Gist<K>,
                    origin: K::Origin,
                ) -> NearestStream<K> {
                    NearestStream::new(self.nearest(gist, origin))
                }

                /// Like [`Gist::nearest_matching`].
                pub fn nearest_matching<K: Distance>(
                    &self,
                    gist: &Gist<K>,
                    origin: K::Origin,
                    query: K::Query,
                ) -> Nearest<K> {
                    let begun = raw::Nearest::new(&gist.opened.tree, origin, Some(query));
                    Nearest(self.$field.search(&gist.opened, begun))
                }

                /// The async twin of [`nearest_matching`](Self::nearest_matching).
                pub fn nearest_matching_async<K: Distance>(
                    &self,
                    gist: &Gist<K>,
                    origin: K::Origin,
                    query: K::Query,
                ) -> NearestStream<K> {
                    NearestStream::new(self.nearest_matching(gist, origin, query))
                }
            }
        };
    };
}

pub(super) use reads;
