// Encodes a file, damages the result, and gets the file back, using nothing but the proto.
//
//   npm install && node round-trip.js 127.0.0.1:50051 FILE
//
// FECSTREAM_TOKEN holds the bearer token, if the server wants one.
import { readFile } from "node:fs/promises";
import { Readable } from "node:stream";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const CHUNK = 1024 * 1024;
const proto = fileURLToPath(new URL("../../proto/fecstream/v1/fec.proto", import.meta.url));
const definition = loadSync(proto, { longs: Number, defaults: true });
const { FecService } = grpc.loadPackageDefinition(definition).fecstream.v1;

function* requests(config, data) {
  yield { config };
  for (let at = 0; at < data.length; at += CHUNK) yield { data: data.subarray(at, at + CHUNK) };
  yield { finish: {} };
}

// Reads while it writes, as the server stops reading when its replies are not read.
function exchange(call, config, data) {
  return new Promise((resolve, reject) => {
    const replies = [];
    call.on("data", (reply) => replies.push(reply));
    call.on("error", reject);
    call.on("end", () => resolve(replies));
    Readable.from(requests(config, data)).pipe(call);
  });
}

const joined = (replies) => Buffer.concat(replies.map((reply) => reply.data));

async function roundTrip(client, original) {
  const metadata = new grpc.Metadata();
  const token = process.env.FECSTREAM_TOKEN;
  if (token) metadata.set("authorization", `Bearer ${token}`);

  const coded = joined(await exchange(client.Encode(metadata), { pipeline: "default" }, original));
  for (let at = 500; at < coded.length; at += 1000) coded[at] ^= 0xff;
  const replies = await exchange(client.Decode(metadata), {}, coded);

  if (!joined(replies).equals(original)) throw new Error("the data came back different");
  const corrected = replies.reduce((sum, reply) => sum + (reply.report?.correctedSymbols ?? 0), 0);
  console.log(`${original.length} bytes came back identical; ${corrected} symbols were corrected`);
}

const [address = "127.0.0.1:50051", path = proto] = process.argv.slice(2);
const client = new FecService(address, grpc.credentials.createInsecure());
try {
  await roundTrip(client, await readFile(path));
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  client.close();
}
