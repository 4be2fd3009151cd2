from django.contrib.auth.models import User
from django.db.models import Q
from rest_framework import generics, mixins, permissions, viewsets
from rest_framework.decorators import action
from rest_framework.response import Response

from .models import Comment, Note
from .serializers import CommentSerializer, MeSerializer, NoteSerializer, UserSerializer


def visible(request):
    return Note.objects.filter(Q(private=False) | Q(owner=request.user.id))


class OwnerWrites(permissions.IsAuthenticatedOrReadOnly):
    def has_object_permission(self, request, view, note):
        return request.method in permissions.SAFE_METHODS or note.owner == request.user


class Notes(viewsets.ModelViewSet):
    serializer_class = NoteSerializer
    permission_classes = [OwnerWrites]
    search_fields = ["text"]

    def get_queryset(self):
        return visible(self.request)

    def perform_create(self, serializer):
        serializer.save(owner=self.request.user)

    @action(detail=False, permission_classes=[permissions.IsAuthenticated])
    def mine(self, request):
        return Response(self.get_serializer(request.user.notes, many=True).data)

    @action(detail=True)
    def comments(self, request, pk):
        return Response(CommentSerializer(self.get_object().comments, many=True).data)


class Comments(mixins.CreateModelMixin, viewsets.ReadOnlyModelViewSet):
    serializer_class = CommentSerializer

    def get_queryset(self):
        return Comment.objects.filter(note__in=visible(self.request))


class Users(viewsets.ReadOnlyModelViewSet):
    serializer_class = UserSerializer
    queryset = User.objects.order_by("id")


class Me(generics.RetrieveUpdateAPIView):
    serializer_class = MeSerializer
    permission_classes = [permissions.IsAuthenticated]

    def get_object(self):
        return self.request.user
