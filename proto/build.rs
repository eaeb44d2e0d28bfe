use std::path::PathBuf;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=lockstep");
    let mut public = protox::Compiler::new(["."])?;
    public.include_source_info(true).open_file("lockstep/v1/read.proto")?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("read.descriptors"), public.encode_file_descriptor_set())?;

    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .extern_path(".lockstep.v1.BatchGetRequest", "crate::v1::BatchGetRequest")
        .extern_path(".lockstep.v1.BatchGetResponse", "crate::v1::BatchGetResponse")
        .extern_path(".lockstep.v1.BatchGetRowsRequest", "crate::v1::BatchGetRequest")
        .extern_path(".lockstep.v1.BatchGetPackedRowsRequest", "crate::v1::BatchGetRequest")
        .extern_path(".lockstep.v1.ReadManyRequest", "crate::v1::ReadManyRequest")
        .extern_path(".lockstep.v1.ReadManyResponse", "crate::v1::ReadManyResponse")
        .extern_path(".lockstep.v1.TopRequest", "crate::v1::TopRequest")
        .boxed(".lockstep.v1.Transform.score")
        .disable_comments([".lockstep.v1.ReadService"])
        .compile_fds(protox::compile(["lockstep/control/v1/control.proto"], ["."])?)?;
    Ok(())
}
