//! What every object needs besides its programs.

#![no_std]

/// Defines the panic handler, the licence and the hash of the sources.
#[macro_export]
macro_rules! object_boilerplate {
    () => {
        /// The verifier refuses a program that could get here.
        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
            loop {}
        }

        /// The kernel lends its timers only to programs with a licence that is compatible with its own.
        #[unsafe(link_section = "license")]
        #[unsafe(no_mangle)]
        static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

        /// The host's build compares this with the sources that it finds.
        #[unsafe(link_section = "source_hash")]
        #[unsafe(no_mangle)]
        static SOURCE_HASH: [u8; 64] =
            match env!("ROUTER_EBPF_SOURCE_HASH").as_bytes().first_chunk() {
                Some(hash) => *hash,
                None => panic!("build with `cargo xtask build-ebpf`"),
            };
    };
}
