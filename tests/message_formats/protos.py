"""Protobuf classes for the tests, compiled by protoc: a plant's messages, and Sparkplug's payload."""

import tempfile
from base64 import b64encode
from functools import cache
from importlib.resources import files
from pathlib import Path

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from grpc_tools import protoc

SOURCES = {
    "units/motor.proto": """
        syntax = "proto3";
        package units;
        message Motor { float rpm = 1; sint32 torque = 2; }
    """,
    "confluent/type/decimal.proto": """
        syntax = "proto3";
        package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }
    """,
    "plant.proto": """
        syntax = "proto3";
        package plant;
        import "confluent/type/decimal.proto";
        import "google/protobuf/duration.proto";
        import "google/protobuf/struct.proto";
        import "google/protobuf/timestamp.proto";
        import "google/protobuf/wrappers.proto";
        import "units/motor.proto";
        message Row { int64 time = 1; double temp = 2; double flow = 3; }
        message Rich {
            message Tag {
                enum Quality { BAD = 0; GOOD = 1; }
                string tag = 1;
                google.protobuf.Timestamp time = 2;
                oneof value { double real = 3; sint64 whole = 4; bool flag = 5; }
                Quality quality = 6;
            }
            google.protobuf.Timestamp time = 1;
            units.Motor motor = 2;
            optional double spare = 3;
            google.protobuf.DoubleValue wrapped = 4;
            confluent.type.Decimal price = 5;
            google.protobuf.Duration uptime = 6;
            map<string, double> extra = 7;
            google.protobuf.Struct loose = 8;
        }
        message Every {
            double a = 1; float b = 2; int64 c = 3; uint64 d = 4; int32 e = 5; fixed64 f = 6; fixed32 g = 7;
            bool h = 8; string i = 9; bytes j = 12; uint32 k = 13; sfixed32 l = 15; sfixed64 m = 16; sint32 n = 17;
            sint64 o = 18; Rich.Tag.Quality p = 200; optional int32 q = 70000;
            repeated double r = 20; repeated sint32 s = 21; repeated string t = 22; repeated float u = 23;
            repeated int64 v = 24 [packed = false];
            Every inner = 30; repeated Every many = 31;
            map<string, float> by_name = 32; map<sint32, Every> by_number = 33;
            oneof choice { int32 x = 40; string y = 41; Every z = 42; }
        }
        message Key { string site = 1; int32 pump = 2; }
    """,
    "sparkplug.proto": """
        syntax = "proto2";
        package spb;
        message Payload { optional uint64 timestamp = 1; repeated Metric metrics = 2; optional uint64 seq = 3;
                          optional string uuid = 4; optional bytes body = 5; }
        message Template { repeated Metric metrics = 2; optional string template_ref = 4;
                           optional bool is_definition = 5; }
        message Property { optional uint32 type = 1; optional uint32 int_value = 3; }
        message Properties { repeated string keys = 1; repeated Property values = 2; }
        message Metric {
            optional string name = 1; optional uint64 alias = 2; optional uint64 timestamp = 3;
            optional uint32 datatype = 4; optional bool is_historical = 5; optional bool is_null = 7;
            optional Properties properties = 9;
            oneof value { uint32 int_value = 10; uint64 long_value = 11; float float_value = 12;
                          double double_value = 13; bool boolean_value = 14; string string_value = 15;
                          bytes bytes_value = 16; Template template_value = 18; }
        }
    """,
}


@cache
def pool():
    with tempfile.TemporaryDirectory() as folder:
        for name, text in SOURCES.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_text(text)
        options = [f"-I{folder}", f"-I{files('grpc_tools') / '_proto'}", f"-o{folder}/all", "--include_imports"]
        assert protoc.main(["protoc", *options, *SOURCES]) == 0
        compiled = descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "all").read_bytes())
    found = descriptor_pool.DescriptorPool()
    for file in compiled.file:
        found.Add(file)
    return found


def message_class(name):
    return message_factory.GetMessageClass(pool().FindMessageTypeByName(name))


def serialized(file):
    """A file as a registry gives it."""
    return b64encode(pool().FindFileByName(file).serialized_pb).decode()


def sparkplug(time, *metrics, **fields):
    return message_class("spb.Payload")(timestamp=time, metrics=metrics, **fields).SerializeToString()
