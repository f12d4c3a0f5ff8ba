//! The HTTP and SSE interface of a mesh node.
