use std::error::Error;
use std::path::PathBuf;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=xweir\ncargo:rerun-if-changed=etcd");
    tonic_prost_build::configure().build_server(false).compile_fds(protox::compile(["etcd/rpc.proto"], ["."])?)?;

    let mut compiler = protox::Compiler::new(["."])?;
    compiler.include_source_info(true).include_imports(true);
    compiler.open_files(["mediator", "admin", "adapter", "node"].map(|name| format!("xweir/v1/{name}.proto")))?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure().bytes(".").compile_fds(compiler.file_descriptor_set())?;

    // The same service again, for a server that writes its responses as bytes.
    let mut mediator = compiler.file_descriptor_set();
    mediator.file.retain(|file| file.name() == "xweir/v1/mediator.proto" || file.package() != "xweir.v1");
    std::fs::create_dir_all(out.join("packed"))?;
    tonic_prost_build::configure()
        .build_client(false)
        .out_dir(out.join("packed"))
        .extern_path(".xweir.v1", "crate::v1")
        .extern_path(".xweir.v1.QueryResponse", "crate::packed::Response")
        .compile_fds(mediator)?;
    Ok(())
}
