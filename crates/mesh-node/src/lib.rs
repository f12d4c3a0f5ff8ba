//! A brokerless, multi-tenant event mesh over QUIC: the embeddable node and the mesh binary.
