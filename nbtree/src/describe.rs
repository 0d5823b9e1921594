//! This crate's pages and changes in plain terms.

use rightlink_bufmgr::describe::{Datum, Fields, Role, Summary};
use rightlink_bufmgr::{PageHeader, PageId};
use zerocopy::FromBytes;
use zerocopy::little_endian::U16;

use crate::change::{Change, Contents};
use crate::key::{Item, Key, Payload};
use crate::layout::{Blob, Level, Links, Meta, Roots, SLOT_LEN, Shape, kind};
use crate::node::Node;

/// For a verified page.
pub fn summary(page: &[u8]) -> Summary {
    let plain = |role, children| Summary {
        role,
        entries: 0,
        free: 0,
        dead: 0,
        children,
        right: None,
        is_split: false,
    };
    match PageHeader::of(page).kind {
        kind::META => return plain(Role::Meta, vec![Meta::of(page).roots.top.get().0]),
        kind::OVERFLOW => return plain(Role::Overflow, Vec::new()),
        _ => {}
    }
    let node = Node::new(page);
    let (shape, is_leaf) = (node.shape(), node.level() == Level::LEAF);
    let hinted = node.items(0..node.count()).filter(|item| item.dead);
    let hinted: usize = hinted.map(|item| item.cell_len() - shape.prefix_len() + SLOT_LEN).sum();
    let dead = usize::from(node.header.dead_len.get()) + hinted;
    Summary {
        role: Role::Node(shape.level),
        entries: if is_leaf { node.entries().into() } else { node.count() },
        free: node.gap(),
        dead: if shape.is_dead() { page.len() - node.gap() } else { dead },
        children: (0..node.count()).filter(|_| !is_leaf).map(|at| node.child(at)).collect(),
        right: node.right(),
        is_split: shape.has_incomplete_split(),
    }
}

/// The header and the entries of a verified page.
pub fn page(page: &[u8]) -> (Fields, Vec<Fields>) {
    match PageHeader::of(page).kind {
        kind::META => return (roots(Meta::of(page).roots), Vec::new()),
        kind::OVERFLOW => {
            let bytes = Datum::Bytes(page[size_of::<PageHeader>()..].into());
            return (Fields::default().with("bytes", bytes), Vec::new());
        }
        _ => {}
    }
    let node = Node::new(page);
    let shape = node.shape();
    let high_key = node.high_key();
    let header = Fields::default()
        .with("state", state(shape.flags))
        .link("left", node.left())
        .link("right", node.right())
        .with("prefix", (shape.prefix_len() > 0).then(|| Datum::Bytes(node.prefix().into())))
        .with("high_key", high_key.map(inline))
        .with("high_key_row", high_key.and_then(|key| key.row).map(Datum::Number))
        .and(blob(
            ["high_key_overflow", "high_key_overflow_bytes"],
            high_key.and_then(|key| key.tail),
        ));
    let entry = |(index, item): (usize, Item<'_>)| match node.level() {
        Level::LEAF if shape.has(Shape::ROWS) => key(Key { row: None, ..item.key })
            .with("rows", Datum::Numbers(item.rows().collect()))
            .with("state", item.dead.then_some(Datum::Word("dead"))),
        Level::LEAF => key(item.key).and(payload("value", item.payload)),
        _ if index == 0 => Fields::default().link("child", item.payload.child()),
        _ => key(item.key).link("child", item.payload.child()),
    };
    (header, node.items(0..node.count()).enumerate().map(entry).collect())
}

/// What a change is called, and its particulars. Any bytes will do.
///
/// A change does not say what level its page is on, so a payload is a value in a table's leaf, more
/// rows in an index's, and a child's number in an inner page.
pub fn change(bytes: &[u8]) -> (&'static str, Fields) {
    let none = Fields::default();
    let at = |index: usize| Fields::default().number("index", index);
    let Some(change) = Change::decode(bytes) else {
        return ("unknown", none.with("change", Datum::Opaque(bytes.into())));
    };
    match change {
        Change::Format(all) => ("btree-format", contents(all)),
        Change::Rewrite(all) => ("btree-rewrite", contents(all)),
        Change::Insert { index, item } => {
            ("btree-insert", at(index).and(key(item.key)).and(payload("payload", item.payload)))
        }
        Change::Replace { index, payload: new } => {
            ("btree-replace", at(index).and(payload("payload", new)))
        }
        Change::Patch { index, patch } => {
            let pieces = || patch.pieces().flatten();
            let offsets = Datum::Numbers(pieces().map(|(offset, _)| offset as u64).collect());
            let lengths = Datum::Numbers(pieces().map(|(_, bytes)| bytes.len() as u64).collect());
            let bytes = Datum::Bytes(pieces().flat_map(|(_, bytes)| bytes).copied().collect());
            let places = at(index).with("offsets", offsets).with("lengths", lengths);
            ("btree-patch", places.with("patch", bytes))
        }
        Change::Remove { index, count } => ("btree-remove", at(index).number("count", count)),
        Change::AddRow { index, row } => ("btree-add-row", at(index).number("row", row)),
        Change::DropRow { index, row } => ("btree-drop-row", at(index).number("row", row)),
        Change::SplitPosting { index, key: new } => ("btree-split-rows", at(index).and(key(new))),
        Change::MarkDead(indices) => {
            let indices = indices.iter().map(|index: &U16| index.get().into()).collect();
            ("btree-mark-dead", none.with("indices", Datum::Numbers(indices)))
        }
        Change::Truncate { keep, high_key, edge } => {
            let kept = none.number("keep", keep).number("right", edge.right.get());
            (
                "btree-truncate",
                kept.with("high_key", inline(high_key)).with("state", state(edge.flags)),
            )
        }
        Change::FinishSplit => ("btree-finish-split", none),
        Change::Rekey { index, key: new } => ("btree-rekey", at(index).and(key(new))),
        Change::DropDownlink { index } => ("btree-drop-downlink", at(index)),
        Change::Kill { flag } => ("btree-kill", none.with("state", state(flag))),
        Change::SetLeft(left) => ("btree-set-left", none.link("left", left)),
        Change::SetRight(right) => ("btree-set-right", none.link("right", Some(right))),
        Change::SetRoots(new) => ("btree-set-roots", roots(new)),
    }
}

fn contents(Contents { kind, front, .. }: Contents<'_>) -> Fields {
    let role = |role| Fields::default().with("role", Datum::Word(role));
    let described = match kind {
        kind::OVERFLOW => Some(role("overflow")),
        kind::META => {
            Roots::read_from_prefix(front).ok().map(|(all, _)| role("meta").and(roots(all)))
        }
        _ => Links::read_from_prefix(front).ok().and_then(|(links, rest)| {
            let (shape, _) = Shape::read_from_prefix(rest).ok()?;
            let node = role(if shape.level == 0 { "leaf" } else { "inner" });
            let node = node.number("level", shape.level).number("count", shape.count());
            Some(node.link("right", PageId::new(links.right.get())))
        }),
    };
    described.unwrap_or_default()
}

fn roots(Roots { top, fast }: Roots) -> Fields {
    let top = Fields::default().number("root", top.page.get()).number("root_level", top.level);
    top.number("fast_root", fast.page.get()).number("fast_root_level", fast.level)
}

fn state(flags: u8) -> Option<Datum> {
    let names = [
        (Shape::DELETED, "deleted"),
        (Shape::HALF_DEAD, "half-dead"),
        (Shape::INCOMPLETE_SPLIT, "incomplete-split"),
    ];
    names.into_iter().find(|(flag, _)| flags & flag != 0).map(|(_, name)| Datum::Word(name))
}

fn inline(key: Key<'_>) -> Datum {
    Datum::Bytes(key.after(0).concat())
}

fn key(key: Key<'_>) -> Fields {
    let tail = blob(["key_overflow", "key_overflow_bytes"], key.tail);
    Fields::default().with("key", inline(key)).and(tail).with("row", key.row.map(Datum::Number))
}

fn payload(name: &'static str, payload: Payload<'_>) -> Fields {
    let bytes = Fields::default().with(name, Datum::Bytes(payload.bytes.into()));
    bytes.and(blob(["overflow", "overflow_bytes"], payload.rest))
}

/// The first overflow page, and how many bytes go on there.
fn blob([page, bytes]: [&'static str; 2], blob: Option<Blob>) -> Fields {
    let fields =
        |blob: Blob| Fields::default().number(page, blob.first.get()).number(bytes, blob.len());
    blob.map(fields).unwrap_or_default()
}
