use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::PathBuf,
};

use keyvouch_protocol::{
    Code, Secret,
    edek::{Context, Edek},
    sealed::{SEGMENT_LEN, STREAM_HEADER_LEN, TAG_LEN},
};
use tempfile::TempDir;

use super::*;
use crate::DataKey;

/// Where a single file's body starts.
const BODY: usize = 4096;
/// Plaintext in a full first segment, and in each later one.
const FIRST: usize = SEGMENT_LEN - STREAM_HEADER_LEN - TAG_LEN;
const LATER: usize = SEGMENT_LEN - TAG_LEN;

struct Bench {
    dir: TempDir,
    key: DataKey,
}

impl Bench {
    fn new() -> Self {
        let dek = Secret::random(32);
        let edek =
            Edek::wrap(&"model".parse().unwrap(), 1, &Secret::random(32), &Context::new(), &dek).to_bytes();
        Self { dir: TempDir::new().unwrap(), key: DataKey { dek, edek } }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn write(&self, name: &str, len: usize) -> Vec<u8> {
        let mut bytes = keyvouch_protocol::crypto::random::<251>().repeat(len / 251 + 1);
        bytes.truncate(len);
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), &bytes).unwrap();
        bytes
    }

    fn seal(&self, input: &str, output: &str) -> Result<Digest, Code> {
        let sealed = Sealing::prepare(&self.path(input), &self.path(output))
            .and_then(|job| job.run(&self.key, &|_| ()));
        sealed.map(|summary| summary.digest.unwrap()).map_err(|error| error.code)
    }

    /// Unseals to `out`, and checks that a failure leaves nothing behind.
    fn unseal(&self, input: &str, digest: Option<Digest>) -> Result<Summary, Code> {
        let before = fs::read_dir(self.dir.path()).unwrap().count();
        let job = Unsealing::prepare(&self.path(input), &self.path("out"), &Expect { key: None, digest });
        let outcome = job.and_then(|job| job.run(&self.key.dek, &|_| ())).map_err(|error| error.code);
        assert!(outcome.is_ok() || fs::read_dir(self.dir.path()).unwrap().count() == before);
        outcome
    }

    fn tree(&self) -> Digest {
        self.write("in/a", 10);
        self.write("in/b", 10);
        self.write("in/sub/c", SEGMENT_LEN + 1);
        self.seal("in", "sealed").unwrap()
    }
}

#[test]
fn sizes_around_each_boundary_come_back_whole() {
    let bench = Bench::new();
    for len in [0, 1, FIRST - 1, FIRST, FIRST + 1, FIRST + LATER, FIRST + LATER + 1, 5 * SEGMENT_LEN] {
        let plain = bench.write("in", len);
        let digest = bench.seal("in", "sealed").unwrap();
        assert_eq!(bench.unseal("sealed", Some(digest)).unwrap().bytes, len as u64);
        assert!(fs::read(bench.path("out")).unwrap() == plain, "{len}");
    }
    assert_eq!(fs::metadata(bench.path("out")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn no_byte_outside_the_edek_can_change() {
    let bench = Bench::new();
    bench.write("in", 20);
    bench.seal("in", "sealed").unwrap();
    let sealed = fs::read(bench.path("sealed")).unwrap();
    let edek = sealed.windows(bench.key.edek.len()).position(|window| window == &*bench.key.edek).unwrap();
    let outside =
        |at: &usize| !(edek..edek + bench.key.edek.len()).contains(at) && !(400..BODY - 2).contains(at);
    for at in (0..sealed.len()).filter(outside) {
        let mut changed = sealed.clone();
        changed[at] ^= 1;
        for bad in [&changed, &sealed[..at]] {
            fs::write(bench.path("bad"), bad).unwrap();
            assert!(bench.unseal("bad", None).is_err(), "{at}");
        }
    }
}

#[test]
fn segments_cannot_be_dropped_moved_or_added() {
    let bench = Bench::new();
    bench.write("in", FIRST + 3 * LATER);
    bench.seal("in", "sealed").unwrap();
    let sealed = fs::read(bench.path("sealed")).unwrap();
    let (header, body) = sealed.split_at(BODY);
    let segments: Vec<_> = body.chunks(SEGMENT_LEN).collect();
    for order in [&[0, 1, 2][..], &[0, 2, 1, 3], &[0, 1, 3], &[0, 1, 2, 3, 3]] {
        let body: Vec<_> = order.iter().map(|index| segments[*index]).collect();
        fs::write(bench.path("bad"), [header, &body.concat()].concat()).unwrap();
        assert_eq!(bench.unseal("bad", None).unwrap_err(), Code::SealedFileInvalid, "{order:?}");
    }
}

#[test]
fn the_digest_refuses_another_file_even_under_the_same_dek() {
    let bench = Bench::new();
    bench.write("in", 10);
    let wanted = bench.seal("in", "sealed").unwrap();
    bench.write("in", 10);
    bench.seal("in", "forged").unwrap();
    assert_eq!(bench.unseal("forged", Some(wanted)).unwrap_err(), Code::UnexpectedFile);

    // Under another DEK or key, the header alone gives it away.
    for expect in [
        Expect { key: None, digest: Some(Digest::default()) },
        Expect { key: "other".parse().ok(), digest: None },
    ] {
        let refusal = Unsealing::prepare(&bench.path("sealed"), &bench.path("out"), &expect).err().unwrap();
        assert_eq!(refusal.code, Code::UnexpectedFile);
    }
}

#[test]
fn a_directory_keeps_its_shape() {
    let bench = Bench::new();
    let blob = bench.write("blobs/x", 100);
    let odd = bench.write("in/.hidden dir/naïve\nname", 5);
    bench.write("in/run.sh", 0);
    fs::set_permissions(bench.path("in/run.sh"), PermissionsExt::from_mode(0o755)).unwrap();
    fs::create_dir(bench.path("in/empty")).unwrap();
    symlink("../blobs/x", bench.path("in/link")).unwrap();
    let digest = bench.seal("in", "sealed").unwrap();
    bench.write("sealed/.DS_Store", 3);

    fs::create_dir(bench.path("out")).unwrap();
    assert_eq!(
        bench.unseal("sealed", Some(digest)).unwrap(),
        Summary { files: 3, bytes: 105, digest: Some(digest) }
    );
    assert_eq!(fs::read(bench.path("out/link")).unwrap(), blob);
    assert_eq!(fs::read(bench.path("out/.hidden dir/naïve\nname")).unwrap(), odd);
    assert_eq!(fs::metadata(bench.path("out/run.sh")).unwrap().permissions().mode() & 0o777, 0o700);
    assert!(bench.path("out/empty").is_dir());
    assert_eq!(fs::read_dir(bench.path("out")).unwrap().count(), 4);
}

#[test]
fn shards_cannot_be_dropped_swapped_or_mixed() {
    let other = Bench::new();
    other.tree();
    let copy = |from: PathBuf, to: PathBuf| fs::copy(from, to).map(drop);
    type Change<'a> = &'a dyn Fn(&Bench) -> io::Result<()>;
    let changes: [Change<'_>; 6] = [
        &|bench| fs::remove_file(bench.path("sealed/000003.kv")),
        &|bench| fs::remove_file(bench.path("sealed/manifest.kv")),
        &|bench| copy(bench.path("sealed/000001.kv"), bench.path("sealed/000002.kv")),
        &|bench| copy(bench.path("sealed/000001.kv"), bench.path("sealed/000004.kv")),
        &|bench| copy(bench.path("sealed/000001.kv"), bench.path("sealed/manifest.kv")),
        &|bench| copy(other.path("sealed/000002.kv"), bench.path("sealed/000002.kv")),
    ];
    for change in changes {
        let bench = Bench::new();
        bench.tree();
        change(&bench).unwrap();
        assert_eq!(bench.unseal("sealed", None).unwrap_err(), Code::SealedFileInvalid);
    }
}

#[test]
fn the_digest_of_a_directory_covers_its_shards() {
    let bench = Bench::new();
    let digest = bench.tree();
    bench.write("in/a", 10);
    bench.seal("in", "forged").unwrap();
    fs::copy(bench.path("forged/000001.kv"), bench.path("sealed/000001.kv")).unwrap();
    assert_eq!(bench.unseal("sealed", Some(digest)).unwrap_err(), Code::UnexpectedFile);
}

#[test]
fn a_slip_in_the_paths_destroys_nothing() {
    let bench = Bench::new();
    bench.tree();
    let precious = bench.write("precious", 10);
    for (input, output) in [
        ("precious", "precious"),
        ("in/a", "precious"),
        ("in", "precious"),
        ("in", "sealed"),
        ("in", "in/x"),
        ("gone", "x"),
    ] {
        assert_eq!(bench.seal(input, output), Err(Code::BadInput), "{input} to {output}");
    }
    assert_eq!(fs::read(bench.path("precious")).unwrap(), precious);
    for input in ["precious", "in", "sealed/000001.kv"] {
        assert_eq!(bench.unseal(input, None).unwrap_err(), Code::BadInput, "{input}");
    }
}
