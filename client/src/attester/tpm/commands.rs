//! The few TPM commands that attestation needs (TPM 2.0 Library, part 3), each with an empty password.
//!
//! The TSS libraries would make every build depend on a system library.

use keyvouch_evidence::{
    reader::Reader,
    tpm::{Hash, Key},
};
use keyvouch_protocol::{Code, Error, Result, ensure};

use super::link::{Address, Link};

const NO_SESSIONS: u16 = 0x8001;
const SESSIONS: u16 = 0x8002;
/// An authorisation area: its size, TPM_RS_PW, no nonce, no attributes and no password.
const EMPTY_PASSWORD: [u8; 13] = [0, 0, 0, 9, 0x40, 0, 0, 9, 0, 0, 0, 0, 0];
const OWNER: u32 = 0x4000_0001;
const ENDORSEMENT: u32 = 0x4000_000B;
/// TPM_RC_HANDLE, for the first handle.
const NO_SUCH_HANDLE: u32 = 0x18B;
const RSA: u16 = 0x01;
const ECC: u16 = 0x23;
const NULL: u16 = 0x10;
const ECDSA: u16 = 0x18;
const P256: u16 = 3;
const P384: u16 = 4;
/// fixedTPM, fixedParent, sensitiveDataOrigin, userWithAuth and noDA.
const BOUND_TO_TPM: u32 = 0x0472;
/// restricted and sign: the key signs no outside data that could pass for a quote.
const ATTESTS: u32 = 0x0005_0000;
const ALL_PCRS: [u8; 3] = [0xFF; 3];
/// Every TPM reads this much NV memory at once.
const NV_CHUNK: u16 = 512;

struct Command(&'static str, u32);
const CREATE_PRIMARY: Command = Command("TPM2_CreatePrimary", 0x131);
const NV_READ: Command = Command("TPM2_NV_Read", 0x14E);
const QUOTE: Command = Command("TPM2_Quote", 0x158);
const FLUSH_CONTEXT: Command = Command("TPM2_FlushContext", 0x165);
const NV_READ_PUBLIC: Command = Command("TPM2_NV_ReadPublic", 0x169);
const READ_PUBLIC: Command = Command("TPM2_ReadPublic", 0x173);
const PCR_READ: Command = Command("TPM2_PCR_Read", 0x17E);

/// An open TPM.
pub(in crate::attester) struct Tpm(Link);

impl Tpm {
    pub(in crate::attester) fn connect(address: &Address) -> Result<Self> {
        address.connect().map(Self)
    }

    /// Loads the attestation key. It derives from the endorsement seed, so it is the same every time.
    pub(super) fn derive_key(&mut self) -> Result<u32> {
        let (sha256, words) = (Hash::Sha256.id(), |words: &[u16]| {
            words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>()
        });
        let template = [
            words(&[ECC, sha256]),
            (BOUND_TO_TPM | ATTESTS).to_be_bytes().into(),
            // No policy and no cipher; the scheme and curve; no KDF.
            words(&[0, NULL, ECDSA, sha256, P256, NULL]),
            // What sets it apart from other programs' keys.
            [sized(b"keyvouch/v1/ak"), sized(&[])].concat(),
        ];
        // No password or data for the key, then its template, then no outside data and no creation PCRs.
        let parameters = [sized(&[0; 4]), sized(&template.concat()), vec![0; 2 + 4]].concat();
        let answer = self.authorised(&CREATE_PRIMARY, &[ENDORSEMENT], &parameters)?;
        Ok(u32::from_be_bytes(reader(&answer).array()?))
    }

    pub(super) fn flush(&mut self, handle: u32) -> Result<()> {
        self.run(&FLUSH_CONTEXT, NO_SESSIONS, &handle.to_be_bytes()).map(drop)
    }

    /// The public half of a key, if it is fit to attest.
    pub(super) fn public_key(&mut self, handle: u32) -> Result<Key> {
        let answer = self.run(&READ_PUBLIC, NO_SESSIONS, &handle.to_be_bytes())?;
        let mut public = reader(reader(&answer).be_sized(2)?);
        let (kind, _name_hash) = (word(&mut public)?, word(&mut public)?);
        let attests = u32::from_be_bytes(public.array()?) & ATTESTS == ATTESTS;
        ensure!(attests, BadInput, "the TPM's key {handle:#x} is not a restricted signing key");
        // Such a key has no cipher, and has a scheme with its hash.
        let (_policy, _cipher_and_scheme) = (public.be_sized(2)?, public.take(2 + 4)?);
        match (kind, word(&mut public)?) {
            (RSA, _bits) => {
                let exponent = Some(public.array()?)
                    .filter(|stated| *stated != [0; 4])
                    .unwrap_or(65537_u32.to_be_bytes());
                Ok(Key::rsa(public.be_sized(2)?, &exponent))
            }
            (ECC, curve @ (P256 | P384)) => {
                let (_kdf, x, y) = (word(&mut public)?, public.be_sized(2)?, public.be_sized(2)?);
                let width: usize = if curve == P256 { 32 } else { 48 };
                let full = |number: &[u8]| [&vec![0; width.saturating_sub(number.len())], number].concat();
                Ok(Key::ecc(&full(x), &full(y)))
            }
            _ => Err(Code::BadInput.because(format!("the TPM's key {handle:#x} is not RSA, P-256 or P-384"))),
        }
    }

    /// A TPMS_ATTEST over all of a bank's PCRs, and its TPMT_SIGNATURE.
    pub(super) fn quote(&mut self, key: u32, bank: Hash, nonce: &[u8]) -> Result<(Vec<u8>, Vec<u8>)> {
        let parameters = [sized(nonce), NULL.to_be_bytes().into(), selection(bank, ALL_PCRS)].concat();
        let answer = self.authorised(&QUOTE, &[key], &parameters)?;
        let mut parameters = reader(reader(&answer).be_sized(4)?);
        Ok((parameters.be_sized(2)?.into(), parameters.rest().into()))
    }

    /// All of a bank's PCRs, joined, or `None` if it is not active. One answer holds eight at most.
    pub(super) fn pcrs(&mut self, bank: Hash) -> Result<Option<Vec<u8>>> {
        let mut values = Vec::new();
        for mask in [[0xFF, 0, 0], [0, 0xFF, 0], [0, 0, 0xFF]] {
            let answer = self.run(&PCR_READ, NO_SESSIONS, &selection(bank, mask))?;
            let mut answer = reader(&answer);
            let _update_counter = answer.take(4)?;
            for _ in 0..answer.be(4)? {
                let (_hash, _mask) = (answer.take(2)?, answer.be_sized(1)?);
            }
            if answer.be(4)? != 8 {
                return Ok(None);
            }
            for _ in 0..8 {
                values.extend(answer.be_sized(2)?);
            }
        }
        Ok(Some(values))
    }

    /// The contents of an NV index, if there is such an index.
    pub(in crate::attester) fn read_nv(&mut self, index: u32) -> Result<Option<Vec<u8>>> {
        let answer = self.0.exchange(NO_SESSIONS, NV_READ_PUBLIC.1, &index.to_be_bytes())?;
        match answer.code {
            0 => {}
            NO_SUCH_HANDLE => return Ok(None),
            code => return Err(refused(&NV_READ_PUBLIC, code)),
        }
        let mut public = reader(reader(&answer.body).be_sized(2)?);
        let (_index_hash_and_attributes, _policy) = (public.take(4 + 2 + 4)?, public.be_sized(2)?);
        let (size, mut contents) = (word(&mut public)?, Vec::new());
        for offset in (0..size).step_by(NV_CHUNK.into()) {
            let range = [NV_CHUNK.min(size - offset), offset].map(u16::to_be_bytes).concat();
            let answer = self.authorised(&NV_READ, &[OWNER, index], &range)?;
            contents.extend(reader(reader(&answer).be_sized(4)?).be_sized(2)?);
        }
        Ok(Some(contents))
    }

    fn authorised(&mut self, command: &Command, handles: &[u32], parameters: &[u8]) -> Result<Vec<u8>> {
        let handles: Vec<_> = handles.iter().flat_map(|handle| handle.to_be_bytes()).collect();
        self.run(command, SESSIONS, &[&handles[..], &EMPTY_PASSWORD, parameters].concat())
    }

    fn run(&mut self, command: &Command, tag: u16, body: &[u8]) -> Result<Vec<u8>> {
        let answer = self.0.exchange(tag, command.1, body)?;
        if answer.code == 0 { Ok(answer.body) } else { Err(refused(command, answer.code)) }
    }
}

/// Codes from 0x900 are warnings: the TPM is out of memory, locked out or busy.
fn refused(command: &Command, code: u32) -> Error {
    let class = if code & 0xF80 == 0x900 { Code::Unavailable } else { Code::BadInput };
    class.because(format!("the TPM refused {} with code {code:#x}; `tpm2_rc_decode` explains it", command.0))
}

fn reader(bytes: &[u8]) -> Reader<'_> {
    Reader::new("the TPM's answer", bytes)
}

fn word(reader: &mut Reader<'_>) -> Result<u16> {
    reader.array().map(u16::from_be_bytes)
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes()[..], bytes].concat()
}

fn selection(bank: Hash, mask: [u8; 3]) -> Vec<u8> {
    [&[0, 0, 0, 1][..], &bank.id().to_be_bytes(), &[3], &mask].concat()
}
