//! Putting and deleting in a table, with or without a condition.

use rightlink_aio::Result;
use rightlink_bufmgr::{Action, Exclusive, Lsn, Stall, Step};

use crate::change::Change;
use crate::key::{Item, Key, Payload};
use crate::layout::{Blob, PAYLOAD_LEN_LEN};
use crate::node::Node;
use crate::overflow::Unlinked;
use crate::search::{Position, Row, Sought, Target};
use crate::writer::{Attempt, Growth, Intent, Lack, Writer};
use crate::{MAX_KEY_LEN, MAX_VALUE_LEN, Seen, Tally, Terms, Tree, points};

/// What must be there for a write to happen.
#[derive(Clone, Copy, Debug)]
pub enum Expect<'a> {
    /// Whatever is.
    Anything,
    /// Exactly this value, or with `None` no value.
    Value(Option<&'a [u8]>),
}

/// How a write ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Written {
    /// It was done, and the key had a value before.
    OverValue,
    /// It was done, and the key had none.
    OverNothing,
    /// It was not done, because the key has this value.
    Refused(Option<Vec<u8>>),
}

enum Progress {
    Ended(Seen<Written>),
    LacksValuePages,
    /// The present value must be read. It starts with these bytes, and was seen at this LSN.
    LacksComparison(Vec<u8>, Blob, Lsn),
}

struct Put<'a> {
    /// The value's bytes for the leaf, and those for overflow pages. `None` for a delete.
    value: Option<(&'a [u8], &'a [u8])>,
    value_pages: Option<Unlinked<'a>>,
    expect: Expect<'a>,
    /// A long value that has been read and is the one expected.
    matched: Option<Blob>,
    tally: Option<&'a Tally>,
}

impl Tree {
    /// [`write_on`](Self::write_on) with [`Terms::NONE`].
    pub async fn write(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        expect: Expect<'_>,
    ) -> Result<Seen<Written>> {
        Ok(self.write_on(Terms::NONE, key, value, expect).await?.expect("it is always admitted"))
    }

    /// Gives `key` a value, or with `None` removes it. The write happens in the poll that returns,
    /// or not at all. The caller has checked the lengths.
    pub async fn write_on(
        &self,
        terms: Terms<'_>,
        key: &[u8],
        value: Option<&[u8]>,
        expect: Expect<'_>,
    ) -> Result<Option<Seen<Written>>> {
        assert!(key.len() <= MAX_KEY_LEN && value.is_none_or(|value| value.len() <= MAX_VALUE_LEN));
        let sought = Sought::new(key, Row::Any, self.limits);
        let value = value.map(|value| self.split_value(key, value));
        let intent = match value {
            Some((value, [])) if sought.tail().is_empty() => {
                Intent::Append(Item::new(Key::new(key, None), Payload::new(value)))
            }
            Some(_) => Intent::Reshape,
            None => {
                self.help_reap().await;
                Intent::Remove
            }
        };
        let mut driver = self.pool.driver();
        let mut writer = Writer::new(self, Target::Key(sought), intent);
        let mut put = Put { value, value_pages: None, expect, matched: None, tally: terms.tally };
        loop {
            let attempts =
                writer.run_admitted(&mut driver, terms.admit, |writer, step, leaf, at| {
                    put.attempt(writer, step, leaf, at)
                });
            let Some(progress) = attempts.await? else { return Ok(None) };
            match progress {
                Progress::Ended(written) => return Ok(Some(written)),
                Progress::LacksValuePages => {
                    put.value_pages = Some(
                        Box::pin(self.write_blob(&mut driver, value.unwrap_or_default().1)).await?,
                    );
                }
                Progress::LacksComparison(mut present, rest, lsn) => {
                    Box::pin(self.read_blob(&mut driver, rest, &mut present)).await?;
                    if !matches!(expect, Expect::Value(Some(expected)) if expected == present) {
                        return Ok(Some(Seen { value: Written::Refused(Some(present)), lsn }));
                    }
                    put.matched = Some(rest);
                }
            }
        }
    }

    /// Adds to `action` a change that fits in a table's leaf, and commits it.
    #[inline]
    pub(crate) fn grow<'s>(
        &self,
        mut action: Action<'s>,
        leaf: Exclusive<'s>,
        index: usize,
        growth: Growth<'_>,
        tally: Option<&Tally>,
    ) -> Result<Lsn, Stall> {
        self.note_position(&leaf, index);
        match growth {
            Growth::Entry(item) => {
                action.change(leaf, |_, out| Change::Insert { index, item }.encode(out));
                self.commit_counted(action, 1, tally)
            }
            Growth::Payload(payload) => {
                if let Some(old) = Node::new(&leaf).long_value(index) {
                    self.unlink_blobs(&mut action, [old])?;
                }
                action.change(leaf, |leaf, out| {
                    Change::encode_update(Node::new(leaf), index, payload, out)
                });
                action.commit()
            }
        }
    }

    /// A value's bytes for the leaf, and those for overflow pages. The leaf gets all of it, or what
    /// would barely start an overflow page.
    #[inline]
    pub(crate) fn split_value<'v>(&self, key: &[u8], value: &'v [u8]) -> (&'v [u8], &'v [u8]) {
        let limits = self.limits;
        let key_len = if key.len() > limits.inline_key() {
            limits.inline_key() + Blob::LEN
        } else {
            key.len()
        };
        if key_len + PAYLOAD_LEN_LEN + value.len() <= limits.cell() {
            return (value, &[]);
        }
        let odd = value.len() % limits.overflow();
        value.split_at(if odd <= limits.inline_key() { odd } else { 0 })
    }
}

impl Put<'_> {
    #[inline]
    fn attempt<'s>(
        &'s self,
        writer: &'s Writer<'_>,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        position: Position,
    ) -> Result<Attempt<Progress>, Stall> {
        let (tree, node, index) = (writer.tree, Node::new(&leaf), position.index);
        let (present, seen) = (position.found.then(|| node.item(index)), tree.seen(&leaf));
        if let Some(unmet) = self.precondition(present.map(|item| item.payload), seen) {
            step.keep_links();
            return Ok(Attempt::Done(unmet));
        }
        let value = if position.found { Written::OverValue } else { Written::OverNothing };
        let ended = |lsn| Ok(Attempt::Done(Progress::Ended(Seen { value, lsn })));
        let Some((bytes, _)) = self.value else {
            return ended(if position.found {
                tree.remove_entries(step, leaf, index..index + 1, self.tally)?.lsn
            } else {
                seen
            });
        };

        let payload = Payload { rest: self.value_pages.as_ref().map(|pages| pages.blob), bytes };
        let growth = match (present, writer.key()) {
            (Some(_), _) => Growth::Payload(payload),
            (None, Some(key)) => Growth::Entry(Item::new(key, payload)),
            (None, None) => return Ok(Attempt::Lacks(Lack::KeyPages)),
        };
        if !growth.fits(node, index) {
            return writer.split(step, leaf, index, growth).map(Attempt::Lacks);
        }
        let mut action = step.action();
        self.value_pages.iter().for_each(|value| action.link(&value.pages));
        if !position.found {
            writer.link_key(&mut action);
        }
        let lsn = tree.grow(action, leaf, index, growth, self.tally)?;
        step.reach(points::COMMITTED);
        ended(lsn)
    }

    /// `None` if the write may go ahead.
    #[inline]
    fn precondition(&self, present: Option<Payload<'_>>, lsn: Lsn) -> Option<Progress> {
        match (self.expect, present) {
            (Expect::Anything, _) => {}
            (Expect::Value(_), Some(Payload { rest: Some(rest), bytes })) => {
                if self.matched != Some(rest) {
                    return Some(Progress::LacksComparison(bytes.to_vec(), rest, lsn));
                }
            }
            (Expect::Value(expected), present) => {
                let present = present.map(|payload| payload.bytes);
                if present != expected {
                    return Some(Progress::Ended(Seen {
                        value: Written::Refused(present.map(<[u8]>::to_vec)),
                        lsn,
                    }));
                }
            }
        }
        let is_long = self.value.is_some_and(|(_, rest)| !rest.is_empty());
        (is_long && self.value_pages.is_none()).then_some(Progress::LacksValuePages)
    }
}
