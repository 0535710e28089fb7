import software.amazon.awssdk.core.sync.RequestBody;
import software.amazon.awssdk.services.s3.S3Client;

/** Copies an object and lists it, with the SDK's default settings. */
public class Client {
  public static void main(String[] arguments) {
    String bucket = arguments[0];
    String key = arguments[1];
    try (S3Client s3 = S3Client.create()) {
      byte[] data = s3.getObjectAsBytes(get -> get.bucket(bucket).key(key)).asByteArray();
      s3.putObject(put -> put.bucket(bucket).key(key + ".copy"), RequestBody.fromBytes(data));
      for (var object : s3.listObjectsV2(list -> list.bucket(bucket).prefix(key)).contents()) {
        System.out.println(object.key());
      }
    }
  }
}
