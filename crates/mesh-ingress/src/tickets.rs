//! Short-lived stand-ins for a credential.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::caller::Caller;
use crate::credential::Credential;
use crate::error::RequestError;
use crate::ingress::Ingress;

/// The most tickets of all clients together.
const MAX_TICKETS: usize = 20_000;

/// Issues and redeems tickets: random texts that stand for a credential on this node alone.
///
/// A browser's `EventSource` cannot set a header, and a credential in a URL would end up in logs, so
/// a browser puts a ticket in the URL instead.
#[derive(Debug)]
pub struct Tickets {
    ingress: Ingress,
    ttl: Duration,
    table: Mutex<Table>,
}

#[derive(Debug, Default)]
struct Table {
    /// Tickets are found by their hash, so that the time of a look-up reveals nothing about them.
    by_hash: HashMap<blake3::Hash, Arc<Ticket>>,
    /// How many tickets each client holds.
    counts: HashMap<String, usize>,
    last_sweep: Option<Instant>,
}

#[derive(Debug)]
struct Ticket {
    client: String,
    credential: Credential,
    /// When the ticket was issued, or a guard of it was last dropped.
    last_used: Mutex<Instant>,
}

/// Keeps a redeemed ticket from expiring, so that a browser can reconnect with the same URL. Hold it
/// for as long as the stream is open.
#[derive(Debug)]
pub struct TicketGuard(Arc<Ticket>);

impl Drop for TicketGuard {
    fn drop(&mut self) {
        *self.0.last_used.lock() = Instant::now();
    }
}

/// Whether a ticket has a guard, or was used within `ttl`.
fn is_valid(ticket: &Arc<Ticket>, ttl: Duration) -> bool {
    Arc::strong_count(ticket) > 1 || ticket.last_used.lock().elapsed() < ttl
}

impl Table {
    /// Removes expired tickets, at most 60 times in each `ttl`.
    fn sweep(&mut self, ttl: Duration) {
        if self.last_sweep.is_some_and(|last| last.elapsed() < ttl / 60) {
            return;
        }
        for (_, ticket) in self.by_hash.extract_if(|_, ticket| !is_valid(ticket, ttl)) {
            self.counts.entry(ticket.client.clone()).and_modify(|count| *count -= 1);
        }
        self.counts.retain(|_, count| *count > 0);
        self.last_sweep = Some(Instant::now());
    }
}

impl Tickets {
    /// Makes an empty table. A ticket expires `ttl` after it was issued or last used.
    pub fn new(ingress: Ingress, ttl: Duration) -> Self {
        Self { ingress, ttl, table: Mutex::default() }
    }

    /// How long an unused ticket stays valid.
    pub fn ttl(&self) -> Duration {
        self.ttl
    }

    /// Issues a ticket that stands for the credential of `caller`.
    pub fn issue(&self, caller: &Caller) -> Result<String, RequestError> {
        let (client, limit) = (caller.key(), caller.limits().max_client_streams);
        let mut table = self.table.lock();
        table.sweep(self.ttl);
        if table.by_hash.len() >= MAX_TICKETS {
            return Err(RequestError::limit_reached(MAX_TICKETS, "tickets on one node"));
        }
        let count = table.counts.entry(client.clone()).or_default();
        if *count >= limit {
            return Err(RequestError::limit_reached(limit, "tickets of one client"));
        }
        *count += 1;
        let text = blake3::Hash::from_bytes(rand::random()).to_string();
        let credential = caller.credential().clone();
        let ticket = Ticket { client, credential, last_used: Mutex::new(Instant::now()) };
        table.by_hash.insert(blake3::hash(text.as_bytes()), Arc::new(ticket));
        Ok(text)
    }

    /// Returns the caller that a ticket stands for, if both the ticket and its credential are still
    /// valid. A ticket can be redeemed many times.
    pub fn redeem(&self, text: &str) -> Result<(Caller, TicketGuard), RequestError> {
        let hash = blake3::hash(text.as_bytes());
        let found =
            self.table.lock().by_hash.get(&hash).filter(|it| is_valid(it, self.ttl)).cloned();
        let unknown =
            "the ticket has expired, or is from another node; get one from POST /api/v1/tickets";
        let guard = TicketGuard(found.ok_or_else(|| RequestError::new("invalid_token", unknown))?);
        Ok((self.ingress.reauthenticate(guard.0.credential.clone())?, guard))
    }
}
