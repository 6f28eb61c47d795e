//! What is written reads back the same, and what is changed does not read.

use std::fs;

use keyvouch_protocol::{
    Bytes, Digest, Name, Secret, Timestamp,
    agreement::{Offer, Schedule, Side},
    cbor::{self, Value},
    edek::Edek,
    sealed::{Cipher, Entry, Header, Kind, Manifest, PREAMBLE_LEN, TAG_LEN},
    text,
};
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::Index,
};

fn bytes(most: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 0..most)
}

fn name() -> impl Strategy<Value = Name> {
    "[a-z]{1,8}(/[a-z0-9][a-zA-Z0-9._-]{0,8}){1,3}".prop_map(|text| text.parse().unwrap())
}

fn document() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        any::<i64>().prop_map(Value::from),
        bytes(30).prop_map(Value::from),
        ".{0,8}".prop_map(Value::from)
    ];
    leaf.prop_recursive(5, 40, 5, |inner| {
        let entry = |(label, value): (i16, Value)| (label.into(), value);
        prop_oneof![
            vec(inner.clone(), 0..5).prop_map(Value::Array),
            btree_map(any::<i16>(), inner, 0..5)
                .prop_map(move |map| Value::Map(map.into_iter().map(entry).collect())),
        ]
    })
}

fn flipped(mut bytes: Vec<u8>, bit: Index) -> Vec<u8> {
    let bit = bit.index(bytes.len() * 8);
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

proptest! {
    #![proptest_config(super::config(256))]

    #[test]
    fn cbor_has_one_encoding_with_nothing_missing_or_after(value in document(), cut: Index, extra: u8) {
        let encoded = cbor::encode(&value);
        prop_assert_eq!(&cbor::encode(&cbor::decode::<Value>(&encoded).unwrap()), &encoded);
        prop_assert!(cbor::check(&encoded[..cut.index(encoded.len())]).is_err());
        prop_assert!(cbor::check(&[encoded, vec![extra]].concat()).is_err());
        if let Value::Map(mut entries) = value {
            entries.reverse();
            prop_assert!(cbor::check(&cbor::encode(&Value::Map(entries.clone()))).is_ok());
            let twice = Value::Map([entries.clone(), entries.clone()].concat());
            prop_assert_eq!(cbor::check(&cbor::encode(&twice)).is_ok(), entries.is_empty());
        }
    }

    #[test]
    fn an_edek_opens_only_unchanged_and_in_its_context(
        key in name(), version: u32, context in btree_map(".{0,6}", ".{0,6}", 0..3), bit: Index,
    ) {
        let (material, dek) = (Secret::random(32), Secret::random(32));
        let stored = Edek::wrap(&key, version, &material, &context, &dek).to_bytes().0;
        let open = |stored: &[u8], context| Edek::from_bytes(stored)?.open(&material, context);
        let mut other = context.clone();
        other.insert("one more name".into(), String::new());
        prop_assert_eq!(open(&stored, &context).unwrap(), dek);
        prop_assert!(open(&stored, &other).is_err() && open(&flipped(stored, bit), &context).is_err());
    }

    #[test]
    fn a_segment_opens_only_unchanged_and_in_its_place(plain in bytes(200), index: u32, last: bool, bit: Index) {
        let (dek, index) = (Secret::random(32), u64::from(index / 2));
        let header = Header::new(Kind::File, 0, &dek, plain.clone().into());
        prop_assert_eq!(&Header::decode(&header.encode()[PREAMBLE_LEN..]).unwrap(), &header);
        let (cipher, mut sealed) = (Cipher::generate(&dek, &header), [&plain[..], &[0; TAG_LEN]].concat());
        cipher.seal(index, last, &mut sealed).unwrap();
        let cipher = Cipher::resume(&dek, &header, cipher.stream_header()).unwrap();
        let open = |index, last, mut segment: Vec<u8>| {
            cipher.open(index, last, &mut segment).ok().map(|length| segment[..length].to_vec())
        };
        prop_assert_eq!(open(index, last, sealed.clone()), Some(plain));
        prop_assert_eq!(open(index + 1, last, sealed.clone()).or(open(index, !last, sealed.clone())), None);
        prop_assert_eq!(open(index, last, flipped(sealed, bit)), None);
    }

    #[test]
    fn no_path_of_a_manifest_leaves_its_directory(path in "[a./]{0,7}") {
        let manifest = Manifest(vec![Entry::File(path.as_bytes().into(), false, 0, Digest::default())]);
        if let Ok(read) = Manifest::decode(&manifest.encode().unwrap()) {
            prop_assert_eq!(read, manifest);
            let root = tempfile::tempdir().unwrap();
            fs::create_dir_all(root.path().join(&path)).unwrap();
            let inside = root.path().canonicalize().unwrap();
            prop_assert!(root.path().join(&path).canonicalize().unwrap().parent().unwrap().starts_with(inside));
        }
    }

    #[test]
    fn records_arrive_whole_however_they_are_cut(writes in vec(bytes(100), 0..6), piece in 1..200usize, bit: Index) {
        let offer = Offer { version: 1, session_id: [0; 16], nonce: [0; 32], share: Bytes::default(), passport: false };
        let schedule = Schedule::new(Secret::random(32), &offer, &Bytes::default(), &Bytes::default());
        let (mut sealer, mut wire) = (schedule.sealer(Side::Client, 0), Vec::new());
        writes.iter().for_each(|write| sealer.seal(write, &mut wire));
        sealer.end(b"", &mut wire).unwrap();
        let read = |wire: &[u8]| {
            let (mut opener, mut all) = (schedule.opener(Side::Client, 0), Vec::new());
            for mut input in wire.chunks(piece) {
                while let Some(record) = opener.open(&mut input)? {
                    all.extend(record.plaintext);
                }
            }
            opener.finish().map(|()| all)
        };
        prop_assert_eq!(read(&wire).unwrap(), writes.concat());
        prop_assert!(read(&flipped(wire, bit)).is_err());
    }

    #[test]
    fn text_reads_the_same_however_it_was_saved(plain in "[a-z](\\PC|\n){0,40}", mark: bool, crlf: bool, form in 0..3) {
        let saved = ["", "\u{feff}"][usize::from(mark)].to_owned() + &plain.replace('\n', ["\n", "\r\n"][usize::from(crlf)]);
        let saved: Vec<u8> = match form {
            0 => saved.into(),
            1 => saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        prop_assert_eq!(text::decode(&saved).unwrap(), plain);
    }

    #[test]
    fn names_and_times_survive_as_text(key in name(), seconds in 0..250_000_000_000u64) {
        prop_assert_eq!(key.to_string().parse(), Ok(key));
        prop_assert_eq!(Timestamp(seconds).to_string().parse(), Ok(Timestamp(seconds)));
    }
}
