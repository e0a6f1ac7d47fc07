// Writes the rows of a Parquet file again with another writer: rewrite.cjs PACKAGES WRITER FROM TO
const [packages, writer, from, to] = process.argv.slice(2);
const fs = require('node:fs');
const rowsPerGroup = 20000;

const writers = {
    // Apache Arrow's Rust writer.
    async arrow() {
        const parquet = require(`${packages}/parquet-wasm/node/parquet_wasm.js`);
        const settings = new parquet.WriterPropertiesBuilder().setMaxRowGroupSize(rowsPerGroup)
            .setWriterVersion(parquet.WriterVersion.V2).setDataPageSizeLimit(16384).build();
        fs.writeFileSync(to, parquet.writeParquet(parquet.readParquet(fs.readFileSync(from)), settings));
    },
    async hyparquet() {
        const reader = await import(`${packages}/hyparquet/src/node.js`);
        const { parquetWriteFile } = await import(`${packages}/hyparquet-writer/src/node.js`);
        const rows = await reader.parquetReadObjects({ file: await reader.asyncBufferFromFile(from) });
        const columnData = Object.keys(rows[0]).map(name => ({ name, data: rows.map(row => row[name]) }));
        await parquetWriteFile({ filename: to, columnData, rowGroupSize: rowsPerGroup });
    },
};
writers[writer]();
