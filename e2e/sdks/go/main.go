// Copies an object and lists it, with the SDK's default settings.
package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	ctx := context.Background()
	bucket := &os.Args[1]
	key := &os.Args[2]
	client := s3.NewFromConfig(must(config.LoadDefaultConfig(ctx)))
	object := must(client.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: key}))
	body := bytes.NewReader(must(io.ReadAll(object.Body)))
	must(client.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: aws.String(*key + ".copy"), Body: body}))
	for _, listed := range must(client.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: bucket, Prefix: key})).Contents {
		fmt.Println(*listed.Key)
	}
}
