//! The event queue, which is also the clock.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

/// Items in order of virtual time. Those due at the same time keep the order of their pushes.
#[derive(Debug)]
pub struct Queue<T> {
    now: Duration,
    pushed: u64,
    /// Time, order of push and slot. Items stay in their slots, so the heap moves few bytes.
    heap: BinaryHeap<Reverse<(Duration, u64, usize)>>,
    slots: Vec<Option<T>>,
    free: Vec<usize>,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        let (heap, slots, free) = Default::default();
        Self { now: Duration::ZERO, pushed: 0, heap, slots, free }
    }
}

impl<T> Queue<T> {
    /// The virtual time since the start.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// Schedules `item`, for now if `at` has passed.
    pub fn push(&mut self, at: Duration, item: T) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(item);
        self.pushed += 1;
        self.heap.push(Reverse((at.max(self.now), self.pushed, slot)));
    }

    /// Moves time on to the next item and returns it, or else to `limit` if that comes first.
    pub fn pop(&mut self, limit: Duration) -> Option<T> {
        if self.heap.peek().is_none_or(|Reverse((at, ..))| *at > limit) {
            self.now = self.now.max(limit);
            return None;
        }
        let Reverse((at, _, slot)) = self.heap.pop()?;
        self.now = at;
        self.free.push(slot);
        self.slots[slot].take()
    }
}
