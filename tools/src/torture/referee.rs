//! Learning the exact order of commits, when one thread runs both the clients and the engine.
//!
//! A client says what its call will do if it commits. The engine reaches a commit point in the very
//! poll in which it does, and at that moment the intent enters the history.

use std::collections::VecDeque;

use rightlink_aio::Point;

use super::claims::Claims;
use super::history::{History, Version};
use super::model::Effect;

/// The engine reaches one of these, once, as each commit takes its place in the order.
pub(super) const COMMIT_POINTS: [Point; 2] =
    [rightlink_nbtree::points::COMMITTED, rightlink_gist::points::COMMITTED];

#[derive(Debug)]
pub(super) enum Intent {
    Open(Vec<Effect>),
    Committed(Version),
    /// Effects that are each a commit of their own, and the last commit so far.
    InTurn(VecDeque<Effect>, Option<Version>),
}

/// Who carries out a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Carrier {
    /// The caller's own future.
    Caller,
    /// The caller's own future, which has more to do after the commit and may fail in that.
    Sweep,
    /// A task of the engine. Only one such write is open at a time, so that it can be told.
    Engine,
}

#[derive(Debug, Default)]
pub(super) struct Referee {
    pub(super) history: History,
    /// That of the client being polled.
    pub(super) polled: Option<Intent>,
    /// That of the write which an engine task carries. It stays if its future is dropped.
    pub(super) carried: Option<Intent>,
    pub(super) claims: Claims,
    pub(super) problem: Option<String>,
}

impl Referee {
    pub(super) fn commit_reached(&mut self) {
        if let Some(Intent::InTurn(effects, last)) = &mut self.polled
            && let Some(effect) = effects.pop_front()
        {
            return *last = Some(self.history.commit(&[effect]));
        }
        let intent = self.polled.as_mut().or(self.carried.as_mut());
        if let Some(intent) = intent
            && let Intent::Open(effects) = intent
        {
            *intent = Intent::Committed(self.history.commit(effects));
        } else {
            self.problem = Some("the engine made a commit that nobody asked for".into());
        }
    }
}
