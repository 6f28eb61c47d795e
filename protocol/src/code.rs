//! The stable code of every refusal and failure.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What a caller should make of an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Refused, or not authentic. Asking again will not help.
    Refused,
    /// Bad usage or unreadable input.
    BadInput,
    /// An outage. Nothing was decided, so retry.
    Unavailable,
}

macro_rules! codes {
    ($($variant:ident = $text:literal, $status:literal, $advice:literal;)*) => {
        /// Why something was refused or failed. Each variant's description is the next step to take.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $advice] $variant,)*
        }

        impl Code {
            /// Every code.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            fn row(self) -> (&'static str, u16, &'static str) {
                match self {
                    $(Self::$variant => ($text, $status, $advice),)*
                }
            }
        }
    };
}

codes! {
    // Input
    BadInput = "BAD_INPUT", 400, "Correct the input and try again.";
    Malformed = "MALFORMED", 400, "Check the message against docs/protocol.md.";
    LimitExceeded = "LIMIT_EXCEEDED", 413, "Send less; docs/protocol.md lists the limits.";
    UnsupportedVersion = "UNSUPPORTED_VERSION", 400, "Upgrade Keyvouch to the release that wrote it.";
    NotFound = "NOT_FOUND", 404, "Check the name and its namespace.";
    MethodNotAllowed = "METHOD_NOT_ALLOWED", 405, "Use a method that the route supports.";
    AlreadyExists = "ALREADY_EXISTS", 409, "Choose another name.";
    ReferenceInvalid = "REFERENCE_INVALID", 400, "Correct the reference; docs/policy.md gives its format.";
    PolicyInvalid = "POLICY_INVALID", 400, "Correct the policy; docs/policy.md says what it may use.";
    Unauthenticated = "UNAUTHENTICATED", 401, "Set KEYVOUCH_TOKEN; the broker's first start wrote admin.token in its data directory.";
    Forbidden = "FORBIDDEN", 403, "Use a token with that role; `keyvouch status` shows this one's.";
    ApprovalRequired = "APPROVAL_REQUIRED", 403, "Have another person run `keyvouch approval approve ID`, then repeat the command unchanged.";
    SelfApproval = "SELF_APPROVAL", 403, "Ask another person; docs/administration.md says who counts as one.";

    // Outages
    RateLimited = "RATE_LIMITED", 429, "Retry later. If many guests share an address, see rate_limit and trusted_proxies.";
    Overloaded = "OVERLOADED", 503, "Retry; if it lasts, add a replica.";
    Unavailable = "UNAVAILABLE", 503, "Retry; if it lasts, read the broker's log.";
    TransportError = "TRANSPORT_ERROR", 503, "Check KEYVOUCH_URL, and that the broker is running.";
    ClockSkew = "CLOCK_SKEW", 503, "Set whichever clock is wrong; the two must be within a minute.";
    EndorsementMissing = "ENDORSEMENT_MISSING", 503, "Retry; if it lasts, import the vendor's certificates and lists as docs/endorsements.md says.";

    // ECA bootstrap
    MacInvalid = "MAC_INVALID", 403, "Get a new credential with `keyvouch enrol`, and check the artifact if it has one.";
    IdMismatch = "ID_MISMATCH", 403, "Get a new credential from this broker with `keyvouch enrol`.";
    IhbMismatch = "IHB_MISMATCH", 403, "Enrol again.";
    KemMismatch = "KEM_MISMATCH", 403, "Enrol again.";
    TimeExpired = "TIME_EXPIRED", 403, "Set the guest's clock to within a minute of the broker's.";
    SchemaError = "SCHEMA_ERROR", 403, "Check the client against docs/protocol.md, then enrol again.";
    SigInvalid = "SIG_INVALID", 403, "Enrol again.";
    NonceMismatch = "NONCE_MISMATCH", 403, "Start over with the nonce that the broker gives.";
    KeyBindingInvalid = "KEY_BINDING_INVALID", 403, "Enrol again.";
    PopInvalid = "POP_INVALID", 403, "Enrol again.";
    IdentityReuse = "IDENTITY_REUSE", 403, "A credential works once: get a new one with `keyvouch enrol`.";
    TimeoutPhase1 = "TIMEOUT_PHASE1", 403, "Get a new credential, with a longer --ttl if the guest is slow to start.";
    TimeoutPhase2 = "TIMEOUT_PHASE2", 403, "Enrol again.";

    // ECA renewal and enrolment
    CredentialInvalid = "CREDENTIAL_INVALID", 403, "Enrol again; a guest without hardware needs a new credential.";
    IdentityMismatch = "IDENTITY_MISMATCH", 403, "Enrol again.";
    MeasurementRejected = "MEASUREMENT_REJECTED", 403, "If this build is good, approve it with `keyvouch reference add NAME --from-denial ID`.";
    ReplayDetected = "REPLAY_DETECTED", 403, "Start over with a new session and fresh Evidence.";
    BindingInvalid = "BINDING_INVALID", 403, "Collect fresh Evidence for this session and these keys.";
    IdentityRevoked = "IDENTITY_REVOKED", 403, "Start a new instance.";
    CredentialRequired = "CREDENTIAL_REQUIRED", 403, "Get a credential with `keyvouch enrol --as REFERENCE` and set KEYVOUCH_CREDENTIAL.";
    HostInvalid = "HOST_INVALID", 403, "Have an approved host run `keyvouch chain vouch` for the identity that `keyvouch chain id` prints.";
    ServiceAccountInvalid = "SERVICE_ACCOUNT_INVALID", 403, "Project a token with the broker's audience, for the service account that the reference names.";

    // Evidence
    EvidenceMalformed = "EVIDENCE_MALFORMED", 403, "Collect the Evidence again with `keyvouch evidence collect`.";
    EvidenceUnsupported = "EVIDENCE_UNSUPPORTED", 403, "See docs/platforms.md for the platforms and versions that are supported.";
    UntrustedRoot = "UNTRUSTED_ROOT", 403, "Use real hardware; a simulator is trusted only by its own `serve --dev` broker.";
    ChainInvalid = "CHAIN_INVALID", 403, "Fetch the certificates from the vendor again.";
    CertExpired = "CERT_EXPIRED", 403, "Fetch a current certificate, or check the clock.";
    CertRevoked = "CERT_REVOKED", 403, "The vendor no longer vouches for this platform: update or replace it.";
    CertMismatch = "CERT_MISMATCH", 403, "Fetch the certificate for this chip at its reported TCB.";
    CollateralExpired = "COLLATERAL_EXPIRED", 403, "Fetch current collateral, or check the clock.";
    ReportSignature = "REPORT_SIGNATURE", 403, "Check that the report and the certificate come from the same machine.";
    CollateralInvalid = "COLLATERAL_INVALID", 403, "Fetch the collateral from the vendor again.";
    FmspcMismatch = "FMSPC_MISMATCH", 403, "Fetch the collateral for this platform's FMSPC.";
    TcbUnmatched = "TCB_UNMATCHED", 403, "Update the host's firmware: it is below every level that its vendor lists.";
    TcbRevoked = "TCB_REVOKED", 403, "Update the host's firmware: its vendor has revoked this version.";
    AkUntrusted = "AK_UNTRUSTED", 403, "Pin the attestation key with `keyvouch reference add NAME --from-evidence DIR`, or configure its root.";
    TpmQuoteSignature = "TPM_QUOTE_SIGNATURE", 403, "Check that the quote and the attestation key come from the same machine.";
    PcrMismatch = "PCR_MISMATCH", 403, "Collect the quote and the PCRs again, together.";
    EventLogMismatch = "EVENT_LOG_MISMATCH", 403, "Collect the report and its event log again, together.";
    HclMismatch = "HCL_MISMATCH", 403, "Check that the hardware report and the HCL data come from the same machine.";

    // The Relying Party
    SessionInvalid = "SESSION_INVALID", 403, "Start over with a session from this broker.";
    SessionExpired = "SESSION_EXPIRED", 403, "Start over with a new session.";
    SessionSpent = "SESSION_SPENT", 403, "Start over with a new session.";
    SessionMismatch = "SESSION_MISMATCH", 403, "Renew under the session that the request spends.";
    ResultInvalid = "RESULT_INVALID", 403, "Present a result that this deployment, or an issuer that it trusts, signed.";
    ResultExpired = "RESULT_EXPIRED", 403, "Renew, and present the new result.";
    ResultFailed = "RESULT_FAILED", 403, "Enrol again.";
    RenewalRequired = "RENEWAL_REQUIRED", 403, "Renew, and present the new result.";
    PossessionInvalid = "POSSESSION_INVALID", 403, "Sign the request with the key that the result confirms.";
    AudienceMismatch = "AUDIENCE_MISMATCH", 403, "Renew with this broker as the audience.";
    KeyMismatch = "KEY_MISMATCH", 403, "Ask for the key that the result binds.";
    UsageMismatch = "USAGE_MISMATCH", 403, "Bind the key for key distribution.";
    KeyClaimInvalid = "KEY_CLAIM_INVALID", 403, "Check the key-binding claim against docs/protocol.md.";
    KeyValueRequired = "KEY_VALUE_REQUIRED", 403, "Renew with the key's value in the claim.";

    // Policy
    AccessDenied = "ACCESS_DENIED", 403, "Ask the operator for the reason.";
    HardwareRequired = "HARDWARE_REQUIRED", 403, "Run on real hardware, or give the key `--accept software` or `--accept simulated`.";
    DebugEnabled = "DEBUG_ENABLED", 403, "Start the guest with debugging off.";
    TcbOutOfDate = "TCB_OUT_OF_DATE", 403, "Update the host's firmware and microcode.";
    AppraisalDegraded = "APPRAISAL_DEGRADED", 403, "Look at the trustworthiness claim that the explanation names.";
    OriginNotAccepted = "ORIGIN_NOT_ACCEPTED", 403, "Give the key `--accept kbs` or `--accept issuer:NAME`, or have the guest renew with this broker.";
    KeyNotFound = "KEY_NOT_FOUND", 403, "Create the key, or correct the name that the guest asks for.";
    NamespaceMismatch = "NAMESPACE_MISMATCH", 403, "Enrol the guest in the key's namespace.";
    KeyDisabled = "KEY_DISABLED", 403, "Enable it with `keyvouch key enable NAME`.";
    VersionDisabled = "VERSION_DISABLED", 403, "Enable it with `keyvouch key enable NAME --key-version N`, or rotate the key.";
    KeyDestroyed = "KEY_DESTROYED", 403, "Until the waiting period ends, `keyvouch key cancel-destroy NAME` saves it.";
    WrongKeyType = "WRONG_KEY_TYPE", 403, "Check the key's type with `keyvouch key show NAME`; docs/keys.md says what each type can do.";
    ReferenceNotAllowed = "REFERENCE_NOT_ALLOWED", 403, "Allow the guest's reference with `keyvouch key update NAME --allow REFERENCE`.";
    PolicyDenied = "POLICY_DENIED", 403, "Read the key's policy with `keyvouch key show NAME`.";
    PolicyError = "POLICY_ERROR", 403, "Correct the policy and set it with `keyvouch key update NAME --policy FILE`.";
    EdekInvalid = "EDEK_INVALID", 403, "Use the EDEK unchanged, with the encryption context that it was made with.";
    CiphertextInvalid = "CIPHERTEXT_INVALID", 403, "Use the ciphertext unchanged, with the key version and the label that it was made with.";

    // Attested channels
    HandshakeInvalid = "HANDSHAKE_INVALID", 403, "Check that the URL leads to `keyvouch front`, that both ends use the same mode, and that its build is still approved.";
    RecordInvalid = "RECORD_INVALID", 403, "Something between the two ends altered, replayed or cut the stream: send the request again.";
    ChannelClosed = "CHANNEL_CLOSED", 503, "Retry, which opens a new channel.";
    AuthenticatorInvalid = "AUTHENTICATOR_INVALID", 403, "Connect so that TLS ends in the attested guest, not at a proxy.";
    ReceiptInvalid = "RECEIPT_INVALID", 403, "Do not rely on this answer.";
    UpstreamUnavailable = "UPSTREAM_UNAVAILABLE", 502, "Check that the service behind the proxy is running.";

    // Calls between workloads
    AttestationMissing = "ATTESTATION_MISSING", 403, "Send the fields that `keyvouch wimse headers` prints, through proxies that keep them.";
    AttestationAmbiguous = "ATTESTATION_AMBIGUOUS", 400, "Send Workload-Evidence or Workload-Attestation-Result, not both.";
    AttestationInvalid = "ATTESTATION_INVALID", 403, "Attest afresh for each request, and send the fields together and unchanged.";
    WitInvalid = "WIT_INVALID", 400, "Get a new Workload Identity Token from the broker that the backend pins.";
    ProofInvalid = "PROOF_INVALID", 400, "Make the proof for the very URL that is called, under the origin that the backend is set to.";
    ProofReplayed = "PROOF_REPLAYED", 400, "Make new fields for each request, retries included.";

    // Found by the client
    PinMismatch = "PIN_MISMATCH", 403, "Check KEYVOUCH_PIN against the pin that the broker prints when it starts.";
    TlsInvalid = "TLS_INVALID", 403, "Give the authority behind the broker's certificate with --ca-cert, and use a host name that it covers.";
    TrustInvalid = "TRUST_INVALID", 403, "Something between here and the broker alters or replays its answers.";
    ReplyInvalid = "REPLY_INVALID", 403, "Check KEYVOUCH_URL, and what stands between here and the broker.";
    InitDataMismatch = "INIT_DATA_MISMATCH", 403, "Launch the guest with the digest of this init-data file.";
    SealedFileInvalid = "SEALED_FILE_INVALID", 403, "Copy it again from its owner.";
    UnexpectedFile = "UNEXPECTED_FILE", 403, "Get the right file, or correct --key or --expect-digest.";
    AuditBroken = "AUDIT_BROKEN", 403, "Treat the database as tampered with, and compare it with a backup.";
    BackupInvalid = "BACKUP_INVALID", 403, "Restore another copy of the backup.";
    Unknown = "UNKNOWN", 403, "The broker is newer than this client: upgrade it.";
}

impl Code {
    /// The code as it appears on the wire.
    pub fn as_str(self) -> &'static str {
        self.row().0
    }

    /// The HTTP status that carries it.
    pub fn status(self) -> u16 {
        self.row().1
    }

    /// The next step, for a person.
    pub fn advice(self) -> &'static str {
        self.row().2
    }

    /// Whether it is a refusal, bad input or an outage.
    pub fn class(self) -> Class {
        match self.status() {
            401 | 403 => Class::Refused,
            429 | 500.. => Class::Unavailable,
            _ => Class::BadInput,
        }
    }

    /// The code with this spelling, or [`Code::Unknown`].
    pub fn parse(text: &str) -> Self {
        Self::ALL.iter().copied().find(|code| code.as_str() == text).unwrap_or(Self::Unknown)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl Serialize for Code {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for Code {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::parse(&String::deserialize(deserializer)?))
    }
}
