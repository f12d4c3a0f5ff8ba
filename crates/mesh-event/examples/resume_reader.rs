//! Does what an SDK does for a subscriber: it drops an event that a publisher's retry stored twice,
//! and keeps a cursor from which to resume.

use std::error::Error;
use std::sync::Arc;

use mesh_event::delivery::{Deduplicator, EventSubject, MetadataCache, Stamp};
use mesh_event::{Cursor, Event};
use mesh_wire::{Headers, NodeId, Realm};

fn main() -> Result<(), Box<dyn Error>> {
    let realm: Realm = "com.example".parse()?;
    // The publisher lost node a before order 2 was acknowledged, and sent that order again through b.
    let stored = [("a", 1, 1), ("a", 2, 2), ("b", 1, 2), ("b", 2, 3)];

    let (mut cursor, mut deduplicator) = (Cursor::default(), Deduplicator::default());
    let mut cache = MetadataCache::default();
    for (node, sequence, order) in stored {
        let origin = NodeId::new(&realm, &node.parse()?);
        let subject = Arc::new(EventSubject::new(&realm, "orders.new".parse()?, origin, 1));
        let (connection, retry) = (u32::from(node == "b"), node == "b" && order == 2);
        let stamp = Stamp { producer: 7, connection, sequence: order, in_flight: 0, retry };
        let event =
            Event::new(subject, sequence, 0, Headers::new(), format!("order {order}").into())
                .with_stored_parts(Some(sequence - 1), None, Some(stamp), &mut cache);

        cursor.advance(&event);
        let is_duplicate = event.stamp().is_some_and(|stamp| deduplicator.is_duplicate(&stamp));
        let outcome = if is_duplicate { "dropped" } else { "delivered" };
        println!("{:?} from {node} is {outcome}", event.payload());
    }

    let saved = cursor.to_string();
    println!("{saved} resumes in {} logs", saved.parse::<Cursor>()?.logs());
    Ok(())
}
