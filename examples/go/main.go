// A storage pipeline that keeps objects in S3, with a fecstream server doing all the coding.
//
// It needs protoc with protoc-gen-go and protoc-gen-go-grpc:
//
//	go mod init fecstream && go generate && go mod tidy && go build -o pipeline
//
// It speaks plain HTTP, to buckets that need no signature. An object is named BUCKET/KEY.
package main

//go:generate protoc -I ../../proto --go_out=module=fecstream:. --go-grpc_out=module=fecstream:. fecstream/v1/fec.proto

import (
	"context"
	"encoding/json"
	"encoding/xml"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"

	pb "fecstream/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

const usage = `usage: pipeline [FLAGS] COMMAND
  put OBJECT                protect standard input
  get OBJECT START END      write that range of the data
  scrub BUCKET              check every object
  heal OBJECT               rewrite a damaged object
  spread KEY BUCKET...      store standard input as shards, so that one bucket may go
  gather KEY BUCKET...      write the data of those shards`

var (
	server        = flag.String("server", "127.0.0.1:50051", "the fecstream server")
	endpoint      = flag.String("s3", "http://127.0.0.1:8333", "the S3 server")
	cataloguePath = flag.String("catalogue", "catalogue.json", "where each object's digest is kept")
	fec           pb.FecServiceClient
	catalogue     = map[string]string{}
	finish        = &pb.Finish{}
)

func main() {
	flag.Parse()
	connection := must(grpc.Dial(*server, grpc.WithInsecure()))
	fec = pb.NewFecServiceClient(connection)
	if text, err := os.ReadFile(*cataloguePath); !errors.Is(err, os.ErrNotExist) {
		check(json.Unmarshal(must(text, err), &catalogue))
	}
	switch command, name, count := flag.Arg(0), flag.Arg(1), flag.NArg(); {
	case command == "put" && count == 2:
		put(name)
	case command == "get" && count == 4:
		get(name, must(strconv.ParseUint(flag.Arg(2), 10, 64)), must(strconv.ParseUint(flag.Arg(3), 10, 64)))
	case command == "scrub" && count == 2:
		scrub(name)
	case command == "heal" && count == 2:
		heal(name)
	case command == "spread" && count > 3:
		spread(name, flag.Args()[2:])
	case command == "gather" && count > 3:
		gather(name, flag.Args()[2:])
	default:
		check(errors.New(usage))
	}
}

func put(object string) {
	stream, container := must(fec.Encode(about(object))), spool()
	last := must(exchange[pb.EncodeResponse](stream, func() {
		stream.Send(&pb.EncodeRequest{Kind: &pb.EncodeRequest_Config{Config: &pb.EncodeConfig{}}})
		inTurns(func(_ int, data []byte, _ bool) error {
			return stream.Send(&pb.EncodeRequest{Kind: &pb.EncodeRequest_Data{Data: data}})
		}, os.Stdin)
		stream.Send(&pb.EncodeRequest{Kind: &pb.EncodeRequest_Finish{Finish: finish}})
	}, func(reply *pb.EncodeResponse) { must(container.Write(reply.Data)) }))
	upload(object, container)
	record(object, last.Total)
}

func get(object string, start, end uint64) {
	located := must(fec.Locate(about(object), &pb.LocateRequest{
		Head:  must(io.ReadAll(fetch(object, &pb.Range{End: 4096}))),
		Size:  uint64(must(s3("HEAD", object, nil, nil)).ContentLength),
		Range: &pb.Range{Start: start, End: end},
	}))
	for stretch := located.Stretch; stretch != nil; {
		stream, config := must(fec.Decode(about(object))), &pb.DecodeConfig{Stretch: stretch, Geometry: located.Geometry}
		last, err := exchange[pb.DecodeResponse](stream, func() {
			stream.Send(&pb.DecodeRequest{Kind: &pb.DecodeRequest_Config{Config: config}})
			for _, part := range config.Stretch.Parts {
				inTurns(func(_ int, data []byte, _ bool) error {
					return stream.Send(&pb.DecodeRequest{Kind: &pb.DecodeRequest_Data{Data: data}})
				}, fetch(object, part))
			}
			stream.Send(&pb.DecodeRequest{Kind: &pb.DecodeRequest_Finish{Finish: finish}})
		}, func(reply *pb.DecodeResponse) { must(os.Stdout.Write(reply.Data)) })
		if stretch = last.GetNext(); stretch == nil {
			check(err)
		}
	}
}

func scrub(bucket string) {
	var page struct {
		XMLName xml.Name `xml:"ListBucketResult"` // So that an error is no empty bucket.
		Keys    []string `xml:"Contents>Key"`
		Next    string   `xml:"NextContinuationToken"`
	}
	bad := 0
	for more := true; more; more = page.Next != "" {
		query := url.Values{"list-type": {"2"}, "continuation-token": {page.Next}}
		page.Keys, page.Next = nil, ""
		listing := must(http.Get(*endpoint + "/" + bucket + "?" + query.Encode()))
		check(xml.NewDecoder(listing.Body).Decode(&page))
		for _, key := range page.Keys {
			verdict := verify(bucket + "/" + key)
			fmt.Printf("%s %q\n", verdict, key)
			if verdict != "clean" {
				bad++
			}
		}
	}
	if bad > 0 {
		check(fmt.Errorf("%d objects need attention", bad))
	}
}

func verify(object string) string {
	stream := must(fec.Verify(about(object)))
	last, err := exchange[pb.VerifyResponse](stream, func() {
		stream.Send(&pb.VerifyRequest{Kind: &pb.VerifyRequest_Config{Config: &pb.VerifyConfig{}}})
		inTurns(func(_ int, data []byte, _ bool) error {
			return stream.Send(&pb.VerifyRequest{Kind: &pb.VerifyRequest_Data{Data: data}})
		}, fetch(object, nil))
		stream.Send(&pb.VerifyRequest{Kind: &pb.VerifyRequest_Finish{Finish: finish}})
	}, func(*pb.VerifyResponse) {})
	if status.Code(err) == codes.InvalidArgument {
		return "unrecognised"
	}
	switch total := must(last, err).Total; {
	case total.Report.Status == pb.Status_STATUS_LOST:
		return "lost"
	case entry(total) != catalogue[object]:
		return "stale"
	case total.Report.Status == pb.Status_STATUS_REPAIRED:
		return "damaged"
	}
	return "clean"
}

func heal(object string) {
	stream, container := must(fec.Repair(about(object))), spool()
	last := must(exchange[pb.RepairResponse](stream, func() {
		stream.Send(&pb.RepairRequest{Kind: &pb.RepairRequest_Config{Config: &pb.RepairConfig{}}})
		inTurns(func(_ int, data []byte, _ bool) error {
			return stream.Send(&pb.RepairRequest{Kind: &pb.RepairRequest_Data{Data: data}})
		}, fetch(object, nil))
		stream.Send(&pb.RepairRequest{Kind: &pb.RepairRequest_Finish{Finish: finish}})
	}, func(reply *pb.RepairResponse) { must(container.Write(reply.Data)) }))
	expect(object, last.Total)
	upload(object, container)
}

func spread(key string, buckets []string) {
	stream, shards := must(fec.Split(about(key))), map[uint32]*os.File{}
	count := uint32(len(buckets))
	last := must(exchange[pb.SplitResponse](stream, func() {
		config := &pb.SplitConfig{K: count - 1, M: 1, Places: count}
		stream.Send(&pb.SplitRequest{Kind: &pb.SplitRequest_Config{Config: config}})
		inTurns(func(_ int, data []byte, _ bool) error {
			return stream.Send(&pb.SplitRequest{Kind: &pb.SplitRequest_Data{Data: data}})
		}, os.Stdin)
		stream.Send(&pb.SplitRequest{Kind: &pb.SplitRequest_Finish{Finish: finish}})
	}, func(reply *pb.SplitResponse) {
		if shards[reply.Shard] == nil {
			shards[reply.Shard] = spool()
		}
		must(shards[reply.Shard].Write(reply.Data))
	}))
	for number, bucket := range buckets {
		upload(shardName(bucket, key, number), shards[uint32(number)])
	}
	record(key, last.Total)
}

func gather(key string, buckets []string) {
	var shards []io.Reader
	for number, bucket := range buckets {
		if response, err := s3("GET", shardName(bucket, key, number), nil, nil); err != nil {
			fmt.Fprintln(os.Stderr, "going on without", err)
		} else {
			shards = append(shards, response.Body)
		}
	}
	stream := must(fec.Join(about(key)))
	last := must(exchange[pb.JoinResponse](stream, func() {
		stream.Send(&pb.JoinRequest{Kind: &pb.JoinRequest_Config{Config: &pb.JoinConfig{Inputs: uint32(len(shards))}}})
		inTurns(func(input int, data []byte, last bool) error {
			return stream.Send(&pb.JoinRequest{Kind: &pb.JoinRequest_Data{Data: data}, Input: uint32(input), Last: last})
		}, shards...)
		stream.Send(&pb.JoinRequest{Kind: &pb.JoinRequest_Finish{Finish: finish}})
	}, func(reply *pb.JoinResponse) { must(os.Stdout.Write(reply.Data)) }))
	expect(key, last.Total)
}

// about names the object in the server's log and on its page.
func about(object string) context.Context {
	return metadata.AppendToOutgoingContext(context.Background(), "x-request-id", url.PathEscape(object))
}

// exchange reads the replies while it sends, and returns the last. A failure of Send shows here too.
func exchange[Reply any](stream grpc.ClientStream, send func(), take func(*Reply)) (last *Reply, err error) {
	go send()
	for {
		reply := new(Reply)
		if err := stream.RecvMsg(reply); err == io.EOF {
			return last, nil
		} else if err != nil {
			return last, err
		}
		take(reply)
		last = reply
	}
}

// inTurns sends a chunk of each input in turn, until all have ended or the call has.
func inTurns(send func(input int, data []byte, last bool) error, inputs ...io.Reader) {
	const chunk = 1 << 20
	for ended := map[int]bool{}; len(ended) < len(inputs); {
		for number, input := range inputs {
			if ended[number] {
				continue
			}
			data := must(io.ReadAll(io.LimitReader(input, chunk)))
			if len(data) < chunk {
				ended[number] = true
			}
			if send(number, data, ended[number]) != nil {
				return
			}
		}
	}
}

// An old version of an object passes every check of its own, so the catalogue keeps its digest.
func entry(total *pb.Total) string { return fmt.Sprintf("%d %x", total.Length, total.Digest) }

func record(name string, total *pb.Total) {
	catalogue[name] = entry(total)
	check(os.WriteFile(*cataloguePath+".new", must(json.Marshal(catalogue)), 0o666))
	check(os.Rename(*cataloguePath+".new", *cataloguePath))
}

func expect(name string, total *pb.Total) {
	if entry(total) != catalogue[name] {
		check(fmt.Errorf("%q is not the version in the catalogue", name))
	}
}

func shardName(bucket, key string, number int) string {
	return fmt.Sprintf("%s/%s.%02d.shard", bucket, key, number)
}

// spool holds output until its call has ended with OK, as only then may it replace an object.
func spool() *os.File {
	file := must(os.CreateTemp("", "pipeline"))
	check(os.Remove(file.Name()))
	return file
}

func upload(object string, file *os.File) {
	var err error
	for try := 0; try == 0 || (err != nil && try < 3); try++ { // S3 asks for retries.
		_, err = s3("PUT", object, io.NewSectionReader(file, 0, must(file.Stat()).Size()), nil)
	}
	check(err)
}

func fetch(object string, part *pb.Range) io.Reader { return must(s3("GET", object, nil, part)).Body }

func s3(method, object string, body *io.SectionReader, part *pb.Range) (*http.Response, error) {
	request := must(http.NewRequest(method, *endpoint+(&url.URL{Path: "/" + object}).EscapedPath(), nil))
	if body != nil {
		request.Body, request.ContentLength = io.NopCloser(body), body.Size()
	}
	if part != nil {
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", part.Start, part.End-1))
	}
	response, err := http.DefaultClient.Do(request)
	if err == nil && response.StatusCode >= 300 {
		err = fmt.Errorf("%q: %s", object, response.Status)
	}
	return response, err
}

func must[Value any](value Value, err error) Value {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
