//! All that a node knows of its queues and its outbox, without the payloads. It does no I/O.
//!
//! Each change is also added to a journal, which the storage writes to the log. A crash may keep any
//! first part of the journal, so changes are journalled in an order in which no such part loses a
//! message.
//!
//! `messages` has the data and keeps its indexes consistent. The other modules are operations on it.

mod downtime;
mod messages;
#[cfg(test)]
mod model;
mod outbox;
mod queues;
mod recover;
mod shares;
#[cfg(test)]
mod tests;

pub(crate) use self::downtime::Postponed;
pub(crate) use self::messages::QueueState;
pub(crate) use self::recover::Recovery;
