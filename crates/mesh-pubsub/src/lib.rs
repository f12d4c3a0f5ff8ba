//! One mesh realm's directory, routing and delivery.
