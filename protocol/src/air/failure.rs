//! Why a receipt is invalid, in the codes of AIR's reference verifier.

use std::fmt;

use crate::{Code, Error};

macro_rules! reasons {
    ($($layer:literal: $($variant:ident = $text:literal),+;)+) => {
        /// The check that failed.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[doc = concat!("`", $text, "`")] $variant,)+)+
        }

        impl Reason {
            /// AIR's code.
            pub fn as_str(self) -> &'static str {
                match self {
                    $($(Self::$variant => $text,)+)+
                }
            }

            /// 1 for parsing, 2 for the signature, 3 for the claims and 4 for policy.
            pub fn layer(self) -> u8 {
                match self {
                    $($(Self::$variant)|+ => $layer,)+
                }
            }
        }
    };
}

// `UNKNOWN_CLAIM` and `NON_CANONICAL` are ours: AIR has those two rules, and we know of no codes for them.
reasons! {
    1: ReceiptTooLarge = "RECEIPT_TOO_LARGE",
        CoseDecodeFailed = "COSE_DECODE_FAILED",
        BadAlg = "BAD_ALG",
        BadContentType = "BAD_CONTENT_TYPE",
        NonEmptyUnprotected = "NON_EMPTY_UNPROTECTED",
        MissingPayload = "MISSING_PAYLOAD";
    2: BadSigLength = "BAD_SIG_LENGTH",
        SigFailed = "SIG_FAILED";
    3: PayloadNotMap = "PAYLOAD_NOT_MAP",
        WrongProfile = "WRONG_PROFILE",
        MissingClaim = "MISSING_CLAIM",
        WrongType = "WRONG_TYPE",
        BadCtiLength = "BAD_CTI_LENGTH",
        BadHashLength = "BAD_HASH_LENGTH",
        ZeroModelHash = "ZERO_MODEL_HASH",
        BadMeasurementLength = "BAD_MEASUREMENT_LENGTH",
        UnknownMtype = "UNKNOWN_MTYPE",
        UnknownModelHashScheme = "UNKNOWN_MODEL_HASH_SCHEME",
        UnknownSecurityMode = "UNKNOWN_SECURITY_MODE",
        UnknownClaim = "UNKNOWN_CLAIM",
        NonCanonical = "NON_CANONICAL";
    4: TimestampStale = "TIMESTAMP_STALE",
        TimestampFuture = "TIMESTAMP_FUTURE",
        NonceMissing = "NONCE_MISSING",
        NonceMismatch = "NONCE_MISMATCH",
        ModelHashMismatch = "MODEL_HASH_MISMATCH",
        ModelIdMismatch = "MODEL_ID_MISMATCH",
        PlatformMismatch = "PLATFORM_MISMATCH",
        ReplayCti = "REPLAY_CTI",
        RequestHashMismatch = "REQUEST_HASH_MISMATCH",
        ResponseHashMismatch = "RESPONSE_HASH_MISMATCH",
        AttestationDocHashMismatch = "ATTESTATION_DOC_HASH_MISMATCH",
        SecurityModeMismatch = "SECURITY_MODE_MISMATCH",
        EvaluationModeRejected = "EVALUATION_MODE_REJECTED";
}

impl Reason {
    /// A failure with this code.
    pub fn because(self, detail: impl fmt::Display) -> Failure {
        Failure { reason: self, detail: detail.to_string() }
    }
}

/// An invalid receipt.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {detail}", reason.as_str())]
#[non_exhaustive]
pub struct Failure {
    /// The check that failed.
    pub reason: Reason,
    /// The cause, for a person.
    pub detail: String,
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Code::ReceiptInvalid.because(failure)
    }
}

/// [`ensure!`](crate::ensure), with AIR's codes.
macro_rules! require {
    ($condition:expr, $reason:ident, $($detail:tt)+) => {
        if !$condition {
            return Err($crate::air::Reason::$reason.because(format_args!($($detail)+)));
        }
    };
}
pub(super) use require;
