//! What the committed objects hold.

use router_kernel::objects::{BENCH, HOST, ROUTER};

#[test]
fn objects_keep_btf_and_hold_neither_dwarf_nor_local_paths() {
    for object in [ROUTER, HOST, BENCH] {
        let holds = |text: &str| object.windows(text.len()).any(|bytes| bytes == text.as_bytes());
        assert!(holds(".BTF.ext"));
        for unwanted in [".debug_", "/home/", "/root/", ".cargo", "registry"] {
            assert!(!holds(unwanted), "{unwanted}");
        }
    }
}
