// Copies an object and lists it, with the SDK's default settings.
import { S3 } from "@aws-sdk/client-s3";

const [Bucket, Key] = process.argv.slice(2);
const s3 = new S3();
const { Body } = await s3.getObject({ Bucket, Key });
await s3.putObject({ Bucket, Key: `${Key}.copy`, Body: await Body.transformToByteArray() });
for (const object of (await s3.listObjectsV2({ Bucket, Prefix: Key })).Contents) {
  console.log(object.Key);
}
