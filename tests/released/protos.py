"""The gRPC services that clients call, and their messages. The link's own protocol may change."""

from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

import qkdpost

SERVICES = {"Client": "qkdpost.v1.KeyPool", "Sender": "qkdpost.v1.Ingest"}


def describe():
    described = {}
    for user, service_name in SERVICES.items():
        getattr(qkdpost, user)  # loads its proto file
        loaded = descriptor_pool.Default().FindServiceByName(service_name).file
        file = FileDescriptorProto.FromString(loaded.serialized_pb)
        for service in file.service:
            described[f"grpc service {file.package}.{service.name}"] = {
                method.name: {
                    "request": f"stream {method.input_type}" if method.client_streaming else method.input_type,
                    "reply": f"stream {method.output_type}" if method.server_streaming else method.output_type,
                }
                for method in service.method
            }
        described |= _messages(file.message_type, file.package)
    return described


def _messages(messages, scope):
    described = {}
    for message in messages:
        name = f"{scope}.{message.name}"
        described[f"grpc message {name}"] = {field.name: _field(field, message) for field in message.field}
        described |= _messages(message.nested_type, name)
    return described


def _field(field, message):
    kind = field.type_name or FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    if field.label == field.LABEL_REPEATED:
        kind = f"repeated {kind}"
    elif field.proto3_optional:
        kind = f"optional {kind}"
    elif field.HasField("oneof_index"):
        kind = f"{kind} in oneof {message.oneof_decl[field.oneof_index].name}"
    return {"number": field.number, "type": kind}
