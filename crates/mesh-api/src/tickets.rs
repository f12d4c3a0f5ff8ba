//! Tickets stand in a URL for a credential, since a browser's `EventSource` cannot set a header.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::caller::Caller;
use crate::problem::Problem;
use crate::trust::Credential;

const MAX_TICKETS: usize = 20_000;

pub(crate) struct Ticket {
    client: String,
    pub(crate) credential: Arc<Credential>,
    /// When it was issued, or a stream with it last ended.
    used: Mutex<Instant>,
}

/// Keeps a ticket good while its stream is open.
pub(crate) struct Held(pub(crate) Arc<Ticket>);

impl Drop for Held {
    fn drop(&mut self) {
        *self.0.used.lock() = Instant::now();
    }
}

fn is_good(ticket: &Arc<Ticket>, ttl: Duration) -> bool {
    Arc::strong_count(ticket) > 1 || ticket.used.lock().elapsed() < ttl
}

/// Only hashes are kept, so that the time of a look-up says nothing of a ticket.
#[derive(Default)]
pub(crate) struct Tickets {
    by_hash: HashMap<blake3::Hash, Arc<Ticket>>,
    counts: HashMap<String, usize>,
    swept: Option<Instant>,
}

impl Tickets {
    pub(crate) fn issue(&mut self, caller: &Caller) -> Result<String, Problem> {
        let (config, client) = (&caller.app.config, caller.name());
        if self.swept.is_none_or(|swept| swept.elapsed() >= config.ticket_ttl / 60) {
            for (_, ticket) in
                self.by_hash.extract_if(|_, ticket| !is_good(ticket, config.ticket_ttl))
            {
                self.counts.entry(ticket.client.clone()).and_modify(|count| *count -= 1);
            }
            self.counts.retain(|_, count| *count > 0);
            self.swept = Some(Instant::now());
        }
        if self.by_hash.len() >= MAX_TICKETS {
            return Err(Problem::limit(MAX_TICKETS, "tickets on one node"));
        }
        let count = self.counts.entry(client.clone()).or_default();
        if *count >= config.max_client_streams {
            return Err(Problem::limit(config.max_client_streams, "tickets of one client"));
        }
        *count += 1;
        let text = blake3::Hash::from_bytes(rand::random()).to_string();
        let ticket = Ticket {
            client,
            credential: caller.credential.clone(),
            used: Mutex::new(Instant::now()),
        };
        self.by_hash.insert(blake3::hash(text.as_bytes()), Arc::new(ticket));
        Ok(text)
    }

    pub(crate) fn redeem(&self, text: &str, ttl: Duration) -> Result<Held, Problem> {
        let ticket =
            self.by_hash.get(&blake3::hash(text.as_bytes())).filter(|ticket| is_good(ticket, ttl));
        let unknown =
            "the ticket has expired, or is from another node; get one from POST /api/v1/tickets";
        ticket.cloned().map(Held).ok_or_else(|| Problem::new("invalid_token", unknown))
    }
}
