//! Bounds on untrusted input. Each is checked before the work that it bounds.

/// Bytes in a request body.
pub const BODY: usize = 1 << 20;
/// Bytes in a reply that a guest will read: a full batch of the largest secrets, and room to spare.
pub const REPLY: usize = BATCH * SECRET + BODY;
/// Nested arrays, maps and tags in one CBOR or JSON document.
pub const DEPTH: usize = 16;
/// Operations in one release request.
pub const BATCH: usize = 64;
/// Certificates in one chain.
pub const CHAIN: usize = 8;
/// Named parts in one piece of Evidence.
pub const EVIDENCE_PARTS: usize = 16;
/// Devices that attest beside one CPU.
pub const DEVICES: usize = 16;
/// Bytes in a bound key that a broker remembers, so that a later claim can give only its hash.
pub const REMEMBERED_KEY: usize = 4096;
/// Key-binding claims in one result.
pub const KEY_BINDINGS: usize = 8;
/// Bytes in all the names and values of a renewal's extensions.
pub const EXTENSIONS: usize = 16 << 10;
/// Bytes in a session id, a nonce or an audience that another Relying Party chose.
pub const OPAQUE: usize = 256;
/// Bytes in a secret.
pub const SECRET: usize = 256 << 10;
/// Bytes in a file to sign or decrypt, which leaves room in a request for the Evidence.
pub const MESSAGE: usize = 512 << 10;
/// Bytes in an EDEK.
pub const EDEK: usize = 2048;
/// Bytes in all the names and values of an encryption context.
pub const CONTEXT: usize = 2048;
/// Bytes in a Rego policy.
pub const POLICY: usize = 64 << 10;
/// References that one key allows.
pub const ALLOWED_REFERENCES: usize = 256;
/// Seconds by which two clocks may differ.
pub const CLOCK_SKEW: u64 = 60;
