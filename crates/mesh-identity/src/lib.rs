//! Certificate authority, node certificates and per-realm trust for mesh.
